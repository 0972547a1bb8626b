//! The `linkzone` command.

fn main() -> std::process::ExitCode {
    linkzone::main()
}
