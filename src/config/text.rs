//! From the bytes of a file, as editors save it, to TOML text.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{ConfigError, Place};

/// Room for some 80,000 rules. The path of anything larger is a slip, and reading it would only fill the memory.
const MAX_MEBIBYTES: u64 = 8;
/// Text that is copied from a web page has it in the place of spaces, and some devices have it in their names.
const NO_BREAK_SPACE: char = '\u{a0}';

/// The text of the file at `path`, in whichever encoding it was saved, with plain line ends.
pub(crate) fn read_text(path: &Path) -> Result<String, ConfigError> {
    decode(&read_bytes(path)?).map_err(|line| {
        let place = Place { line: Some(line), ..Place::whole(path.display()) };
        place.error("the text is neither UTF-8 nor UTF-16", "save the file as UTF-8")
    })
}

/// Like [`read_text`], with a stand-in for each byte that cannot be decoded.
pub(crate) fn read_text_lossy(path: &Path) -> Result<String, ConfigError> {
    let bytes = read_bytes(path)?;
    Ok(decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned()))
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let place = Place::whole(path.display());
    let (mut bytes, max_bytes) = (Vec::new(), MAX_MEBIBYTES << 20);
    let length =
        File::open(path).and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes)).map_err(|error| {
            place.error(format!("cannot read it: {error}"), "check the path and the file's permissions")
        })?;
    if length as u64 > max_bytes {
        let remedy = "check the path, or shorten the file with patterns and lists";
        return Err(place.error(format!("it is larger than {MAX_MEBIBYTES} MiB"), remedy));
    }
    Ok(bytes)
}

/// The text, with plain line ends. The error is the first line that cannot be decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let mut text = String::new();
        let last_line = |text: &str| text.matches('\n').count() + 1;
        for decoded in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
            let Ok(character) = decoded else { return Err(last_line(&text)) };
            text.push(character);
        }
        if odd.is_empty() { Ok(text) } else { Err(last_line(&text)) }
    };
    // Without a byte-order mark, the zero byte of the first character gives UTF-16 away.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count())?
            .to_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// `text` with a space for each no-break space.
pub(crate) fn with_plain_spaces(text: &str) -> String {
    text.replace(NO_BREAK_SPACE, " ")
}

/// Allows what TOML does not, and pasted text has. A no-break space outside quotes becomes a space. Within double
/// quotes, the backslash of `\032` and `\.` is doubled, as names are pasted from zone files and from `dig`.
pub(super) fn as_strict_toml(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') && !text.contains(NO_BREAK_SPACE) {
        return text.into();
    }
    let (mut result, mut rest, mut within) = (String::new(), text, None);
    while let Some(c) = rest.chars().next() {
        let next = rest.chars().nth(1);
        let mut length = c.len_utf8();
        match within {
            None => {
                within = ["\"\"\"", "'''", "\"", "'", "#"].into_iter().find(|opening| rest.starts_with(opening));
                length = within.map_or(length, str::len);
            }
            Some("\"" | "'" | "#") if c == '\n' => within = None,
            Some("\"" | "\"\"\"") if c == '\\' => match next {
                Some('0'..='9' | '.' | ' ' | '(' | ')' | '@' | ';' | '$' | NO_BREAK_SPACE) => result.push('\\'),
                _ => length += next.map_or(0, char::len_utf8),
            },
            Some(quotes) if quotes != "#" && rest.starts_with(quotes) => {
                // A long string may end in quotes of its own.
                let run = rest.len() - rest.trim_start_matches(c).len();
                (within, length) = (None, if quotes.len() == 1 { 1 } else { run });
            }
            Some(_) => {}
        }
        result += if c == NO_BREAK_SPACE && within.is_none() { " " } else { &rest[..length] };
        rest = &rest[length..];
    }
    result.into()
}
