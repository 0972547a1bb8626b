//! From the bytes of a file, as editors save it, to TOML text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{ConfigError, Place};

/// Room for some 80,000 rules. The path of anything larger is a slip, and reading it would only fill the memory.
const MAX_MEBIBYTES: u64 = 8;

/// Reads the file at `path`.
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

/// The text, with plain line ends and spaces. The error is the first line that cannot be decoded.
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
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " "))
}

/// Doubles the backslash of `\032` and `\.` within double quotes. TOML has no such escapes, but names are pasted from
/// zone files and from `dig`.
pub(super) fn protect_name_escapes(text: &str) -> String {
    let (mut result, mut chars, mut within) = (String::new(), text.chars().peekable(), None);
    while let Some(c) = chars.next() {
        result.push(c);
        match (within, c) {
            (_, '\n') => within = None,
            (None, '"' | '\'' | '#') => within = Some(c),
            (Some('"'), '\\')
                if chars.peek().is_some_and(|&next| next.is_ascii_digit() || ". ()@;$".contains(next)) =>
            {
                result.push('\\');
            }
            (Some('"'), '\\') => result.extend(chars.next()),
            (Some(quote @ ('"' | '\'')), _) if c == quote => within = None,
            _ => {}
        }
    }
    result
}
