//! The `linkzone` command.

fn main() -> std::process::ExitCode {
    linkzone::cli::main()
}
