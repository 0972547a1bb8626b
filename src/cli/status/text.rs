//! Lines and tables for a terminal, in which a device's text stays text.

use std::io::{self, Write};

use crate::cli::print_table;
use crate::wire::readable;

/// A list of more rows than this no longer fits a screen, and is long.
pub(super) const SCREEN_ROWS: usize = 40;
/// How many rows stand for a long list.
const SAMPLE_ROWS: usize = 10;

/// How to print a long list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    /// By a summary, or by its first rows.
    Short,
    Full,
}

impl Length {
    /// Whether a list of `rows` is not to be printed in full.
    pub fn shortens(self, rows: usize) -> bool {
        self == Self::Short && rows > SCREEN_ROWS
    }
}

pub(super) fn printable(text: &str) -> String {
    readable(text.as_bytes(), b"")
}

pub(super) fn line(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(text))
}

/// Prints a table after an empty line, unless it has no rows.
pub(super) fn section<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    length: Length,
) -> io::Result<()> {
    let mut rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    if rows.is_empty() {
        return Ok(());
    }
    let left_out = if length.shortens(rows.len()) { rows.split_off(SAMPLE_ROWS).len() } else { 0 };
    rows.insert(0, headings.map(String::from));
    line("")?;
    print_table(&rows)?;
    if left_out > 0 {
        line(&format!("There are {left_out} more, which --all lists."))?;
    }
    Ok(())
}

/// `seconds` in the largest unit of which it has two.
pub(in crate::cli) fn span(seconds: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "min")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
    format!("{} {unit}", seconds / size)
}
