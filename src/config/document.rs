//! The text of one file: its parsing, and the line of each offset in it.

use std::borrow::Cow;

use toml::de::DeTable;

use super::table::Result;
use super::text::as_strict_toml;
use super::{FileSection, Place, syntax};

/// Lines are counted for each block of this many bytes. A list of the lines themselves could be many times the file.
const BLOCK: usize = 128;

pub(super) struct Document<'a> {
    source: &'a str,
    /// As its author wrote it.
    original: &'a str,
    /// As strict TOML, with the same lines. Offsets are in this.
    pub text: Cow<'a, str>,
    /// The tables that it may have, starting with the top level.
    pub sections: &'a [FileSection],
    /// The line on which each block starts.
    block_lines: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(source: &'a str, original: &'a str, sections: &'a [FileSection]) -> Self {
        let text = as_strict_toml(original);
        let mut block_lines = vec![1];
        for block in text.as_bytes().chunks(BLOCK) {
            block_lines.push(block_lines[block_lines.len() - 1] + line_ends(block));
        }
        Self { source, original, text, sections, block_lines }
    }

    /// The top level of `toml`, which is this text or has the same offsets.
    pub fn parse<'t>(&self, toml: &'t str) -> Result<DeTable<'t>> {
        DeTable::parse(toml).map(|root| root.into_inner()).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            syntax::explain(self, offset, error.message()).fit_to_show(self.original)
        })
    }

    pub fn place(&self, offset: usize, key: &str) -> Place {
        Place { source: self.source.to_owned(), line: Some(self.line(offset)), key: key.to_owned() }
    }

    /// The line that holds `offset`, as its author wrote it.
    pub fn original_line(&self, offset: usize) -> &str {
        self.original.split('\n').nth(self.line(offset) - 1).unwrap_or_default()
    }

    fn line(&self, offset: usize) -> usize {
        let block = offset / BLOCK;
        self.block_lines[block] + line_ends(&self.text.as_bytes()[block * BLOCK..offset])
    }
}

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}
