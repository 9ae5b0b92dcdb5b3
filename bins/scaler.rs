//! `scaler`: starts and supervises a stack.

fn main() -> std::process::ExitCode {
    scaler_launcher::main()
}
