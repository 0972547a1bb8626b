//! The text of one file: its parsing, and the line of each offset in it.

use toml::de::DeTable;

use super::table::Result;
use super::{Place, Section, syntax};

/// Lines are counted for each block of this many bytes. A list of the lines themselves could be many times the file.
const BLOCK: usize = 128;

pub(super) struct Document<'a> {
    source: &'a str,
    pub text: &'a str,
    /// The tables that it may have, starting with the top level.
    pub sections: &'a [Section],
    /// The line on which each block starts.
    block_lines: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(source: &'a str, text: &'a str, sections: &'a [Section]) -> Self {
        let mut block_lines = vec![1];
        for block in text.as_bytes().chunks(BLOCK) {
            block_lines.push(block_lines[block_lines.len() - 1] + line_ends(block));
        }
        Self { source, text, sections, block_lines }
    }

    /// The top level of `toml`, which is this text or has the same offsets.
    pub fn parse<'t>(&self, toml: &'t str) -> Result<DeTable<'t>> {
        DeTable::parse(toml).map(|root| root.into_inner()).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            syntax::explain(self, offset, error.message()).fit_to_show(self.text)
        })
    }

    pub fn place(&self, offset: usize, key: &str) -> Place {
        let block = offset / BLOCK;
        let line = self.block_lines[block] + line_ends(&self.text.as_bytes()[block * BLOCK..offset]);
        Place { source: self.source.to_owned(), line: Some(line), key: key.to_owned() }
    }
}

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}
