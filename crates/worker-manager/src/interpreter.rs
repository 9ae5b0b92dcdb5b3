//! Which Python the workers run, and with what arguments and environment.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use scaler_config::{ManagerConfig, ManagerKind};
use scaler_transport::Credentials;

use crate::Surroundings;

/// The embedding program's path must be in place before this package is imported, in case that is where it is.
const BOOTSTRAP: &str = "import gc, sys; gc.disable(); sys.path += [a[5:] for a in sys.argv if a.startswith('path=')]; \
                         from scaler._worker.template import main; main()";
const THREAD_POOL_SIZES: [&str; 5] =
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS", "BLIS_NUM_THREADS"];

/// The interpreter that this command was installed for, whether or not its environment is activated.
pub fn installed_python() -> PathBuf {
    let executable = env::current_exe().unwrap_or_default();
    let directory = executable.parent().unwrap_or(Path::new("."));
    let libraries = fs::read_dir(directory.join("../lib")).into_iter().flatten().flatten();
    let has_package = |library: &fs::DirEntry| {
        ["site-packages", "dist-packages"].iter().any(|packages| library.path().join(packages).join("scaler").is_dir())
    };
    let versioned = libraries.filter(has_package).map(|library| library.file_name()).max();
    let name = versioned.unwrap_or_else(|| "python3".into());
    let beside = [directory.join(&name), directory.join("python3")];
    beside.into_iter().find(|path| path.exists()).unwrap_or_else(|| name.into())
}

pub(crate) fn template_command(
    config: &ManagerConfig,
    credentials: &Credentials,
    surroundings: &Surroundings,
    max_workers: u32,
) -> Command {
    let mut command = Command::new(config.python.clone().unwrap_or_else(installed_python));
    command.args(["-P", "-c", BOOTSTRAP]);
    let trusted = credentials.tls_ca.as_ref().or(credentials.tls_cert.as_ref());
    let service = match &config.kind {
        ManagerKind::Symphony(symphony) => Some(symphony.service_name.clone()),
        _ => None,
    };
    let settings = [
        ("address", Some(config.worker_scheduler_address.as_ref().unwrap_or(&config.scheduler_address).to_string())),
        ("shortcut", surroundings.shortcut.clone()),
        ("storage", config.object_storage_address.as_ref().map(ToString::to_string)),
        ("tls_ca", trusted.and_then(|path| std::path::absolute(path).ok()).map(|path| path.display().to_string())),
        ("preload", config.preload.clone()),
        ("symphony", service),
        ("collect_seconds", Some(config.garbage_collect_interval.as_secs_f64().to_string())),
        ("trim_bytes", Some(config.trim_memory_threshold_bytes.to_string())),
    ];
    command.args(settings.into_iter().filter_map(|(key, value)| Some(format!("{key}={}", value?))));
    command.args(surroundings.python_path.iter().map(|entry| format!("path={entry}")));

    command.env_remove(scaler_config::READY_SOCKET_VARIABLE);
    command.envs(credentials.token.as_ref().map(|token| ("SCALER_TOKEN", token.reveal())));
    command.envs(credentials.no_auth.then_some(("SCALER_NO_AUTH", "1")));
    // The other libraries fall back on OpenMP's variable, so a user who set that has chosen for them all.
    if env::var_os(THREAD_POOL_SIZES[0]).is_none() {
        let share = (scaler_host::usable_cpus() / max_workers.max(1)).max(1).to_string();
        command.envs(THREAD_POOL_SIZES.iter().filter(|name| env::var_os(name).is_none()).map(|name| (name, &share)));
    }
    command
}
