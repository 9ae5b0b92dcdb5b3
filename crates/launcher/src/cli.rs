//! Reads the command line of `scaler`, and runs the subcommand that it names.

use std::{
    env,
    ffi::OsString,
    io::{self, ErrorKind, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{self, ExitCode},
};

use clap::{CommandFactory, Parser, Subcommand, ValueHint};
use clap_complete::Shell;
use scaler_config::{COMPONENTS, Error, Stack, exit_with, exit_with_usage};
use scaler_protocol::printable;
use scaler_transport::Token;

use crate::{launch::launch, plan::Plan, tether, up::Up};

/// Starts a Scaler cluster, or this machine's part of one, and keeps it up.
#[derive(Parser)]
#[command(name = "scaler", version, max_term_width = 110)]
#[command(arg_required_else_help = true, args_conflicts_with_subcommands = true)]
struct CommandLine {
    /// A TOML file. Each of its sections starts in its own process.
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Start a scheduler and this machine's workers, with no file.
    Up(Up),
    /// Validate a TOML file without starting anything.
    Check {
        /// The file to validate.
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
    },
    /// Run an app's entrypoint or function, such as `scaler run app.py::main --count 5`.
    Run(InPython),
    /// Run an app's web endpoints, and load them again at each edit.
    Serve(InPython),
    /// Store an app in the cluster, and keep it running.
    Deploy(InPython),
    /// Open a shell in the environment of an app's function.
    Shell(InPython),
    /// List and stop apps, and show their logs.
    App(InPython),
    /// List, inspect and cancel spawned calls.
    Call(InPython),
    /// List, inspect, clear and delete queues.
    Queue(InPython),
    /// List, inspect, clear and delete dicts.
    Dict(InPython),
    /// Create, list and delete secrets.
    Secret(InPython),
    /// Create volumes, and move files to and from them.
    Volume(InPython),
    /// Stop the local cluster that apps use when there is no SCALER_ADDRESS.
    Down(InPython),
    /// Print this user's token, for SCALER_TOKEN on another machine. If there is none, create it.
    Token {
        /// Print the token that web endpoints with requires_proxy_auth ask for instead. It grants nothing else.
        #[arg(long)]
        web: bool,
    },
    /// Print a script that completes all of the commands, such as for `source <(scaler completions bash)`.
    Completions {
        /// The shell to write it for.
        #[arg(ignore_case = true)]
        shell: Shell,
    },
}

/// A subcommand that `python/scaler/_commands` reads and runs.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
struct InPython {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_hint = ValueHint::AnyPath)]
    arguments: Vec<OsString>,
}

fn run_in_python() -> ! {
    let python = scaler_worker_manager::installed_python();
    let cause =
        process::Command::new(&python).args(["-P", "-m", "scaler._commands"]).args(env::args_os().skip(1)).exec();
    exit_with(&format_args!("cannot run {}: {cause}\n  hint: reinstall scaler-rs", python.display()))
}

/// Runs `scaler` with this process's arguments. A mistake in them, or in the file, exits with status 2.
pub fn main() -> ExitCode {
    tether::become_component_if_asked();
    refuse_misspelt_command().unwrap_or_else(|mistake| exit_with_usage(&mistake));
    let CommandLine { file, command } = CommandLine::parse();
    let result = match command {
        None => start(&file.unwrap_or_default()),
        Some(Command::Up(up)) => up.plan().map(launch),
        Some(Command::Check { file }) => check(&file),
        Some(Command::Token { web }) => Ok(token(web)),
        Some(Command::Completions { shell }) => Ok(completions(shell)),
        Some(_) => run_in_python(),
    };
    result.unwrap_or_else(|mistake| exit_with_usage(&mistake))
}

/// clap would take any unknown word for the name of a file.
fn refuse_misspelt_command() -> Result<(), Error> {
    let word = env::args_os().nth(1).unwrap_or_default().to_string_lossy().into_owned();
    let mut command = CommandLine::command();
    command.build();
    let is_word = word.starts_with(char::is_alphabetic) && !word.contains(['.', '/']);
    if !is_word || command.find_subcommand(&word).is_some() || Path::new(&word).exists() {
        return Ok(());
    }
    Err(Error::new(format_args!("`{word}` is neither a file nor a command"))
        .hint("`scaler -h` lists the commands")
        .suggest(&word, command.get_subcommands().map(clap::Command::get_name)))
}

fn start(file: &Path) -> Result<ExitCode, Error> {
    let plan = read_plan(file)?;
    if plan.members.is_empty() {
        return Err(Error::new("there is nothing to start")
            .at(file.display())
            .hint("[top] needs a terminal of its own: give the file to `scaler_top --config`"));
    }
    Ok(launch(plan))
}

fn check(file: &Path) -> Result<ExitCode, Error> {
    let plan = read_plan(file)?;
    let width = plan.name_width();
    let mut report = format!("{} is valid\n", printable(&file.to_string_lossy()));
    report.extend(plan.members.iter().map(|member| format!("  {:width$}  {}\n", member.name, member.summary)));
    Ok(print(report.as_bytes()))
}

fn read_plan(file: &Path) -> Result<Plan, Error> {
    Plan::of(&Stack::from_file(file)?).map_err(|error| error.at(file.display()))
}

fn token(web: bool) -> ExitCode {
    let token = Token::load_or_create().unwrap_or_else(|error| exit_with(&error));
    let token = if web { token.for_web() } else { token };
    print(format!("{}\n", token.reveal()).as_bytes())
}

fn completions(shell: Shell) -> ExitCode {
    let components = COMPONENTS.iter().map(|component| component.completion_command());
    let mut script = Vec::new();
    for mut command in [CommandLine::command()].into_iter().chain(components) {
        let name = command.get_name().to_owned();
        clap_complete::generate(shell, &mut command, name, &mut script);
    }
    print(&script)
}

/// A reader that has seen enough, such as `head`, is no failure.
fn print(output: &[u8]) -> ExitCode {
    match io::stdout().write_all(output) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => exit_with(&format_args!("cannot print: {cause}")),
        _ => ExitCode::SUCCESS,
    }
}
