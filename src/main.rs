//! The `linkzone` command.

fn main() {}
