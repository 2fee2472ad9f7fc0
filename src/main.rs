//! The `padsm` command.

fn main() -> std::process::ExitCode {
    padsm::command::main(std::env::args_os().collect()).into()
}
