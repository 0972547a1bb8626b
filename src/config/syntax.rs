//! Remedies for text that is not TOML.
//!
//! The right way to write a value depends on its key. So a faulty line is mended by its shape, and the mended file is
//! read: either that finds what is wrong with the value, or it proves that the mended line is a remedy.

use toml::de::DeTable;

use super::escapes::quote;
use super::{ConfigError, Place, Section};
use crate::wire::readable;

/// Each costs a pass over the file.
const MAX_MENDED_LINES: usize = 20;
const DOUBLE_QUOTES: &[char] = &['"', '“', '”', '„', '«', '»'];
const SINGLE_QUOTES: &[char] = &['\'', '‘', '’', '`'];
const GENERAL_REMEDY: &str = "write each line as key = value: text in straight quotes, a number like 1.5 with no quotes \
                              or unit, and a list like [\"a\", \"b\"]";

/// Where text stops being TOML.
#[derive(Clone)]
pub(super) struct Fault {
    /// Counted from 1.
    pub line: usize,
    pub message: String,
}

/// What came of reading a text.
pub(super) enum Outcome<T> {
    Read(T),
    Refused(ConfigError),
    NotToml(Fault),
}

/// The error for `text`, which came from `source` and has the fault `first`.
pub(super) fn explain<T>(
    source: &str,
    text: &str,
    first: &Fault,
    file: &[Section],
    read: impl Fn(&str) -> Outcome<T>,
) -> ConfigError {
    let lines: Vec<_> = text.split('\n').collect();
    let index = unclosed_list(&lines, first).unwrap_or(first.line - 1);
    let line = lines[index].trim();
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    let place = Place { source: source.to_owned(), line: Some(index + 1), key: key.to_owned() };
    let error = |remedy: &str| place.error(format!("this is not valid TOML: {}", first.message), remedy);
    if is_duplicate(first) {
        return error(&remedy_for_duplicate(line, file));
    }
    if line.starts_with("```") {
        return place.error("this line is Markdown, copied with an example", "remove it");
    }
    if index != first.line - 1 {
        return place.error("this is not valid TOML: the list has no end", "put ] after its last item");
    }

    let mut mended: Vec<_> = lines.iter().map(|&line| line.to_owned()).collect();
    let mut fault = first.clone();
    for _ in 0..MAX_MENDED_LINES {
        let faulty = &mut mended[fault.line - 1];
        match mend(faulty.trim(), file) {
            Some(better) if better != *faulty && !is_duplicate(&fault) => *faulty = better,
            _ => break,
        }
        match read(&mended.join("\n")) {
            Outcome::NotToml(next) => fault = next,
            Outcome::Refused(refusal) => return refusal,
            // Errors reach the log, where no secret belongs.
            Outcome::Read(_) if line.to_ascii_lowercase().contains("secret") => break,
            Outcome::Read(_) => return error(&format!("write {}", readable(mended[index].as_bytes(), b""))),
        }
    }
    error(GENERAL_REMEDY)
}

fn is_duplicate(fault: &Fault) -> bool {
    fault.message.contains("duplicate")
}

fn remedy_for_duplicate(line: &str, file: &[Section]) -> String {
    match heading_of(line, file) {
        Some(heading) if heading.starts_with("[[") => format!("start each of them with {heading}, in double brackets"),
        Some(heading) => format!("keep one {heading}, and move all its keys under that"),
        None => {
            "remove one of the two, or if a new entry starts here, put its heading, such as [[link]], above it".into()
        }
    }
}

/// The index of an earlier line whose list is still open at `fault`, where that list should have ended.
fn unclosed_list(lines: &[&str], fault: &Fault) -> Option<usize> {
    let index = fault.line - 1;
    let is_past_the_list = fault.message.contains("unclosed array") || DeTable::parse(lines[index]).is_ok();
    let code = |at: usize| lines[at].split('#').next().unwrap_or_default();
    let start = (0..index).rev().find(|&at| code(at).replace(' ', "").contains("=["))?;
    let list: String = (start..index).map(code).collect();
    // No key takes a list of lists, so `[[` has a bracket too many.
    (is_past_the_list && !code(start).contains("[[") && list.matches('[').count() > list.matches(']').count())
        .then_some(start)
}

/// The heading that `line` is meant to be.
fn heading_of(line: &str, file: &[Section]) -> Option<&'static str> {
    let name = line.strip_prefix('[')?.split('#').next()?.trim_matches(['[', ']', ' ', '\t']);
    let section = file.iter().skip(1).find(|section| section.name().eq_ignore_ascii_case(name))?;
    Some(section.heading)
}

/// `line` as TOML.
fn mend(line: &str, file: &[Section]) -> Option<String> {
    if let Some(comment) = line.strip_prefix(';').or(line.strip_prefix("//")) {
        return Some(format!("#{comment}"));
    }
    if line.starts_with('[') {
        return heading_of(line, file).map(str::to_owned);
    }
    let is_key = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || "-_. \t".contains(c));
    let mut splits = ['=', ':', ' ', '\t'].into_iter().filter_map(|sign| line.split_once(sign));
    let (key, value) = splits.find(|(key, _)| !key.is_empty() && is_key(key))?;
    Some(format!("{} = {}", key.trim().replace(' ', "-"), mend_value(value.trim())?))
}

fn mend_value(value: &str) -> Option<String> {
    if DeTable::parse(&format!("key = {value}")).is_ok() {
        return Some(value.to_owned());
    }
    if value.starts_with('{') || value.contains("\\\"") {
        return None;
    }
    let items = items(value.trim_start_matches('['))?;
    let quoted: Vec<_> = items.iter().map(|item| quote(item)).collect();
    let bare = value.split('#').next()?.trim();
    // The comma of `1,5` or `10,000` parts no items.
    let is_number = bare.starts_with(|c: char| c.is_ascii_digit()) && !bare.contains(['.', ':']) && items.len() > 1;
    Some(match &quoted[..] {
        _ if value.starts_with('[') => format!("[{}]", quoted.join(", ")),
        _ if is_number => quote(bare),
        [] => quote(""),
        [one] => one.clone(),
        several => format!("[{}]", several.join(", ")),
    })
}

/// The pieces of `text` up to a comment, without their quotes of any style, which need not be closed.
fn items(text: &str) -> Option<Vec<&str>> {
    let is_between = |c: char| c.is_whitespace() || ",;]".contains(c);
    let (mut items, mut rest) = (Vec::new(), text);
    loop {
        rest = rest.trim_start_matches(is_between);
        let Some(first) = rest.chars().next().filter(|&c| c != '#' && !rest.starts_with("//")) else {
            return Some(items);
        };
        let item;
        if let Some(quotes) = [DOUBLE_QUOTES, SINGLE_QUOTES].into_iter().find(|quotes| quotes.contains(&first)) {
            let inside = &rest[first.len_utf8()..];
            let unclosed = inside.split(" #").next()?.trim_end_matches(is_between);
            (item, rest) = inside.split_once(quotes).unwrap_or((unclosed.trim_end_matches(SINGLE_QUOTES), ""));
        } else {
            let (word, after) = rest.split_at(rest.find([',', ';', '#']).unwrap_or(rest.len()));
            (item, rest) = (word.trim_end_matches(is_between).trim_end_matches(DOUBLE_QUOTES), after);
            // After a quoted item, a stray quote leaves it open where each item ends.
            if item.contains(DOUBLE_QUOTES) || (!items.is_empty() && word.contains(DOUBLE_QUOTES)) {
                return None;
            }
        }
        items.push(item);
    }
}
