//! Runs a range of seeds, and names those that fail.

use std::{panic::catch_unwind, process::ExitCode};

use clap::Parser;

#[derive(Parser)]
struct Arguments {
    /// How many seeds to run.
    #[arg(default_value_t = 1000)]
    count: u64,
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    from: u64,
}

fn main() -> ExitCode {
    let Arguments { count, from } = Arguments::parse();
    let (mut tasks, mut faults) = (0, 0);
    for seed in from..from + count {
        let Ok(summary) = catch_unwind(|| scaler_simulation::simulate(seed)) else {
            eprintln!("seed {seed} failed; replay it with `1 --from {seed}`");
            return ExitCode::FAILURE;
        };
        (tasks, faults) = (tasks + summary.tasks, faults + summary.faults);
    }
    println!("{count} seeds passed: {tasks} tasks through {faults} faults");
    ExitCode::SUCCESS
}
