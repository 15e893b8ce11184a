//! Looks inside a database, and changes no byte of it.

fn main() -> std::process::ExitCode {
    pbtree_tools::run_dump()
}
