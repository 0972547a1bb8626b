//! `linkzone.toml(5)`, made from the Markdown of the configuration's page in the manual.
//!
//! It reads only what that page uses: headings, paragraphs, fenced code, tables, and code and links within a line.

use clap_mangen::roff::{Inline, Roff, bold, italic, roman};

const SOURCE: &str = include_str!("../../docs/configuration.md");

/// The page, in roff.
pub fn page() -> String {
    let mut page = Roff::new();
    page.control("TH", ["linkzone.toml", "5", " ", concat!("linkzone ", env!("CARGO_PKG_VERSION"))]);
    // Keys are copied from the page, so none may be hyphenated.
    page.control("nh", []).control("ad", ["l"]);
    page.control("SH", ["NAME"]).text([roman("linkzone.toml - the configuration file of linkzone")]);
    for (position, part) in SOURCE.split("```").enumerate() {
        let is_code = position % 2 == 1;
        if is_code {
            add_code(&mut page, part);
        } else {
            for block in part.split("\n\n").map(str::trim).filter(|block| !block.is_empty()) {
                add_block(&mut page, block);
            }
        }
    }
    page.control("SH", ["SEE ALSO"]);
    page.text(inlines("`linkzone`(1), `linkzone-check`(1), and the .md files in /usr/share/doc/linkzone."));
    page.render()
}

/// The first line of `fenced` names the language.
fn add_code(page: &mut Roff, fenced: &str) {
    page.control("PP", []).control("RS", ["4"]).control("nf", []);
    for line in fenced.lines().skip(1) {
        page.text([roman(line)]);
    }
    page.control("fi", []).control("RE", []);
}

fn add_block(page: &mut Roff, block: &str) {
    if block.starts_with('|') {
        add_table(page, block);
        return;
    }
    let title = block.trim_start_matches('#').trim().replace('`', "");
    match block.split(' ').next() {
        Some("#") => page.control("SH", ["DESCRIPTION"]),
        // A table's heading is shown as it is typed.
        Some("##") if title.starts_with('[') => page.control("SH", [&*title]),
        Some("##") => page.control("SH", [&*title.to_uppercase()]),
        Some("###") => page.control("SS", [&*title]),
        _ => page.control("PP", []).text(inlines(&block.replace('\n', " "))),
    };
}

/// A terminal is too narrow for columns. So each row becomes a paragraph under its first cell, with the cell that
/// describes it first, and then each other one after its column's title.
fn add_table(page: &mut Roff, table: &str) {
    let rows: Vec<Vec<_>> =
        table.lines().map(|row| row.trim_matches('|').split('|').map(str::trim).collect()).collect();
    let [titles, _rule, rows @ ..] = &rows[..] else { return };
    let described_in = titles.iter().skip(1).position(|&title| title != "Default").map_or(1, |column| column + 1);
    for row in rows {
        page.control("TP", []).text(inlines(row[0]));
        page.text(inlines(row.get(described_in).unwrap_or(&"")));
        for (_, (title, cell)) in titles.iter().zip(row).enumerate().skip(1).filter(|&(at, _)| at != described_in) {
            page.control("br", []).text([vec![italic(format!("{title}:")), roman(" ")], inlines(cell)].concat());
        }
    }
}

/// Code is bold.
fn inlines(text: &str) -> Vec<Inline> {
    let text = without_links(text);
    let style = |(position, part): (usize, &str)| if position % 2 == 1 { bold(part) } else { roman(part) };
    text.split('`').enumerate().filter(|(_, part)| !part.is_empty()).map(style).collect()
}

/// Each link becomes its words, followed by the file that it leads to.
fn without_links(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("](")
        && let Some((target, after)) = after.split_once(')')
    {
        // Words in code may have brackets of their own.
        let start = if before.ends_with('`') { before.rfind("[`") } else { before.rfind('[') };
        plain += &start.map_or_else(|| before.to_owned(), |at| [&before[..at], &before[at + 1..]].concat());
        if let Some(file) = target.split('#').next().filter(|file| !file.is_empty()) {
            plain += &format!(" ({file})");
        }
        rest = after;
    }
    plain + rest
}
