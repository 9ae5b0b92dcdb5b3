//! HTTP for apps. The [`Ingress`] takes requests in the scheduler's process, and each container that serves them
//! registers with it as a [`Replica`].

#[cfg(target_os = "linux")]
mod redirect;
mod replica;
mod server;
mod wire;

#[cfg(target_os = "linux")]
pub use redirect::redirect_ports;
pub use replica::Replica;
pub use server::{Demand, Ingress, IngressError, Parameter, ParameterType, Route, Settings};
pub use wire::Socket;

/// Runs a thread's work, with the tasks that it spawns, until the work ends.
fn spawn_thread<F: Future<Output = ()>>(
    name: &str,
    work: impl FnOnce() -> F + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name(name.into()).spawn(move || {
        runtime.block_on(tokio::task::LocalSet::new().run_until(async { work().await }));
        runtime.shutdown_background();
    })
}
