//! The options of the manager that submits Slurm jobs.

use std::path::PathBuf;

use serde::Serialize;

use super::launching::{LaunchConfig, Pacing};
use crate::{
    Error, ManagerKind,
    error::quoted,
    options::{
        ManagerType, Options, defaulted, optional, options,
        syntax::{NAME, PATH, POSITIVE, Shape, Syntax, TEXT},
    },
};

pub(super) const SLURM: ManagerType = ManagerType {
    name: "slurm",
    about: "Launches workers as Slurm jobs.",
    options: || [SlurmOptions::definitions(), Pacing::definitions()].concat(),
    read: |settings| {
        let own = SlurmOptions::read(settings)?;
        let config = LaunchConfig::new(settings, "scaler.providers._slurm:Slurm", &own)?;
        Ok(ManagerKind::Launching(LaunchConfig { workers_per_launch: Some(own.workers_per_job), ..config }))
    },
};

/// A file may give minutes as a number.
const WALL_TIME: Syntax<String> = Syntax::new("TIME", Shape::Number, |text| Ok(text.trim().into()));

const SHELL_WORDS: Syntax<Vec<String>> = Syntax::new("WORDS", Shape::Text, |text| {
    shlex::split(text).ok_or_else(|| {
        Error::new(format_args!("{} ends inside a quotation", quoted(text))).hint("quote words as a shell does")
    })
});

options! {
    #[derive(Serialize)]
    struct SlurmOptions {
        /// The partition to submit to.
        partition: Option<String> = optional("partition", NAME).otherwise("Slurm's"),
        /// The account to charge.
        account: Option<String> = optional("account", NAME).otherwise("Slurm's"),
        /// Each job's wall time, as sbatch reads it, such as `90` or `4:00:00`. A job drains before it ends.
        time: Option<String> = optional("time", WALL_TIME).otherwise("the partition's"),
        /// How many workers each job runs, with a CPU for each.
        workers_per_job: u32 = defaulted("workers_per_job", POSITIVE, "1"),
        /// More arguments for sbatch, quoted as in a shell: `--sbatch-arguments="--mem=8G --qos=low"`.
        sbatch_arguments: Vec<String> = optional("sbatch_arguments", SHELL_WORDS).or_empty(),
        /// Shell commands that each job runs first, such as `module load cuda`.
        job_setup: Option<String> = optional("job_setup", TEXT),
        /// A directory that the nodes share with this machine, for the jobs' logs and the token.
        job_directory: PathBuf = defaulted("job_directory", PATH, "~/.local/state/scaler/slurm"),
        /// Where `scaler_worker_manager` is on the nodes.
        worker_command: Option<PathBuf> = optional("worker_command", PATH).otherwise("where it is here"),
    }
}
