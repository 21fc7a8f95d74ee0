//! The command-line tool.

fn main() -> std::process::ExitCode {
    gaugectl::main()
}
