//! Uses a database from the shell.

fn main() -> std::process::ExitCode {
    pbtree_tools::run_shell()
}
