//! Remedies for text that is not TOML.
//!
//! The right way to write a value depends on its key. So the faulty line is rewritten by its own shape and the form
//! that its key is declared with. Whether the value is a good one is for the key's reader to say, once the file parses.

use toml::de::DeTable;

use super::document::Document;
use super::escapes::quote;
use super::keys::ValueKind;
use super::text::with_plain_spaces;
use super::{ConfigError, FileSection, guess};
use crate::wire::readable;

/// In bytes. Nobody would copy a longer line out of a message.
const MAX_REWRITTEN_LINE: usize = 1000;
const DOUBLE_QUOTES: &[char] = &['"', '“', '”', '„', '«', '»'];
const SINGLE_QUOTES: &[char] = &['\'', '‘', '’', '`'];
const GENERAL_REMEDY: &str = "write each line as key = value: text in straight quotes, a number like 1.5 with no \
                              quotes or unit, and a list like [\"a\", \"b\"]";

/// The error for `document`, in which the parser has found the fault `message` at `offset`.
pub(super) fn explain(document: &Document, offset: usize, message: &str) -> ConfigError {
    let (text, file) = (&*document.text, document.sections);
    let start = line_start(text, offset);
    let list = unclosed_list(text, start, message);
    let start = list.unwrap_or(start);
    let below = text[start..].split_once('\n').map_or("", |(_, below)| below);
    let line = with_plain_spaces(document.original_line(start));
    let line = line.trim();
    let place = document.place(start, line.split_once('=').map_or("", |(key, _)| key.trim()));
    let error = |remedy: &str| place.error(format!("this is not valid TOML: {message}"), remedy);
    if message.contains("duplicate") {
        return error(&remedy_for_duplicate(line, file));
    }
    if line.starts_with("```") {
        return place.error("this line is Markdown, copied with an example", "remove it");
    }
    if list.is_some() {
        return place.error("this is not valid TOML: the list has no end", "put ] after its last item");
    }
    // A value that goes on below cannot be put right on this line alone.
    if line.len() > MAX_REWRITTEN_LINE || below.trim_start().starts_with(['"', '\'', ']']) {
        return error(GENERAL_REMEDY);
    }
    if let Some(comment) = line.strip_prefix(';').or(line.strip_prefix("//")) {
        return error(&write(&format!("#{comment}"), line));
    }
    if let Some(section) = section_of(line, file) {
        return error(&write(section.heading, line));
    }
    let Some((key, value)) = key_and_value(line) else { return error(GENERAL_REMEDY) };
    let name = key.rsplit('.').next().unwrap_or_default();
    let section = text[..start].lines().rev().find_map(|line| section_of(line.trim(), file)).unwrap_or(&file[0]);
    // A dotted key, or one in an inline table, belongs to another table than that of the heading above it.
    match [section].into_iter().chain(file).find_map(|home| Some((home.form(name), home.find(name)?.1))) {
        Some((form, example)) => error(&match rewrite_value(value, form) {
            Rewritten::As(value) => write(&format!("{key} = {value}"), line),
            Rewritten::Unknown => format!("write it like {key} = {example}"),
            Rewritten::Tangled => GENERAL_REMEDY.to_owned(),
        }),
        None if place.key.replace(' ', "-") == key => section.unknown_key(&place, name, &[], file),
        None => error(GENERAL_REMEDY),
    }
}

/// What can be made of a value that is not TOML.
enum Rewritten {
    As(String),
    /// It says nothing that its key could take.
    Unknown,
    /// It may hold more than a value, which the key's example in its place would lose.
    Tangled,
}

/// The remedy of writing `better` in the place of `line`.
fn write(better: &str, line: &str) -> String {
    // Errors reach the log, where no secret belongs.
    if better == line || line.to_ascii_lowercase().contains("secret") {
        return GENERAL_REMEDY.to_owned();
    }
    format!("write {}", readable(better.as_bytes(), b""))
}

fn line_start(text: &str, offset: usize) -> usize {
    text[..text.floor_char_boundary(offset)].rfind('\n').map_or(0, |end| end + 1)
}

pub(super) fn remedy_for_duplicate(line: &str, file: &[FileSection]) -> String {
    match section_of(line, file).map(|section| section.heading) {
        Some(heading) if heading.starts_with("[[") => format!("start each of them with {heading}, in double brackets"),
        Some(heading) => format!("keep one {heading}, and move all its keys under that"),
        None => {
            "remove one of the two, or if a new entry starts here, put its heading, such as [[link]], above it".into()
        }
    }
}

/// The start of an earlier line whose list is still open at the line that starts at `fault`, and should have ended.
fn unclosed_list(text: &str, fault: usize, message: &str) -> Option<usize> {
    let line = text[fault..].lines().next().unwrap_or_default();
    let is_toml = line.len() <= MAX_REWRITTEN_LINE && DeTable::parse(line).is_ok();
    if !is_toml && !message.contains("unclosed array") {
        return None;
    }
    let (mut start, mut opened, mut closed) = (fault, 0, 0);
    for line in text[..fault].split_inclusive('\n').rev() {
        let code = line.split('#').next().unwrap_or_default();
        start -= line.len();
        opened += code.matches('[').count();
        closed += code.matches(']').count();
        if code.replace(' ', "").contains("=[") {
            // No key takes a list of lists, so `[[` has a bracket too many.
            return (opened > closed && !code.contains("[[")).then_some(start);
        }
    }
    None
}

/// The table whose heading `line` is meant to be.
fn section_of<'a>(line: &str, file: &'a [FileSection]) -> Option<&'a FileSection> {
    let name = line.strip_prefix('[')?.split('#').next()?.trim_matches(['[', ']', ' ', '\t']);
    file.iter().skip(1).find(|section| section.name().eq_ignore_ascii_case(name))
}

/// Other formats part the two with a colon or a blank, and people put a blank for a key's hyphen.
fn key_and_value(line: &str) -> Option<(String, &str)> {
    let is_key = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || "-_. \t".contains(c));
    let mut splits = ['=', ':', ' ', '\t'].into_iter().filter_map(|sign| line.split_once(sign));
    let (key, value) = splits.find(|(key, _)| !key.is_empty() && is_key(key))?;
    Some((key.trim().replace(' ', "-"), value.trim()))
}

fn rewrite_value(value: &str, form: ValueKind) -> Rewritten {
    if DeTable::parse(&format!("key = {value}")).is_ok() {
        return Rewritten::As(value.to_owned());
    }
    if value.starts_with(['{', '=']) || value.contains("\\\"") {
        return Rewritten::Tangled;
    }
    // The brackets of `[2001:db8::53]:5300` are no list's.
    let is_list = value.starts_with('[') && !value.contains("]:");
    let items = items(if is_list { value.trim_start_matches('[') } else { value });
    let has_no_heading = |items: &Vec<&str>| !items.iter().skip(1).any(|item| item.starts_with('['));
    let Some(mut items) = items.filter(has_no_heading) else { return Rewritten::Tangled };
    // A quote or a sign too many is no item.
    items.retain(|item| !item.chars().all(|c| "\\={}.".contains(c)));
    // The comma of `1,5` or `10,000` parts no items.
    let word = items.join(",");
    let quoted: Vec<_> = items.iter().map(|item| quote(item)).collect();
    let meant = match form {
        _ if word.is_empty() => None,
        ValueKind::Switch => guess::switch(&word).map(|switch| switch.to_string()),
        ValueKind::NumberOrOff if guess::switch(&word) == Some(false) => Some(false.to_string()),
        ValueKind::Number | ValueKind::NumberOrOff => guess::whole_number(&word).map(|number| number.to_string()),
        ValueKind::Seconds => guess::seconds(&word).map(|seconds| seconds.to_string()),
        ValueKind::Text | ValueKind::Table(_) if is_list || items.len() > 1 => Some(format!("[{}]", quoted.join(", "))),
        ValueKind::Text | ValueKind::Table(_) => Some(quoted.concat()),
    };
    meant.map_or(Rewritten::Unknown, Rewritten::As)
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
