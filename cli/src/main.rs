//! The `ratecast` command.

fn main() {}
