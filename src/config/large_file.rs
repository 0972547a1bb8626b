//! Refuses a large file that is no configuration, before the TOML parser sees it.
//!
//! The parser takes some 50 bytes for each token and a kilobyte for each table, and reads on after a fault. So a large
//! file is first walked token by token, with nothing kept, as far as it has the declared keys in their tables. The walk
//! is looser than TOML and judges no value: what passes it costs about what a sound file of its size does.

use std::borrow::Cow;
use std::iter::Peekable;

use toml::de::DeTable;
use toml_parser::lexer::{Lexer, Token, TokenKind};
use toml_parser::{Source, Span};

use super::document::Document;
use super::keys::ValueKind;
use super::table::Result;
use super::{ConfigError, FileSection, syntax};

/// In bytes. Up to here the parser is cheap whatever the file holds.
const SMALL_FILE: usize = 64 << 10;
/// How many bytes after a fault the parser may find it to be one of syntax.
const LOOKAHEAD: usize = 512;

/// The text to parse, which has the offsets of `document`.
pub(super) fn screen<'a>(document: &'a Document) -> Result<Cow<'a, str>> {
    if document.text.len() <= SMALL_FILE {
        return Ok(Cow::Borrowed(&document.text));
    }
    let tokens = Source::new(&document.text).lex().peekable();
    let mut walk = Walk { document, tokens, last: Span::default(), table_start: 0 };
    walk.file().map_err(|error| walk.prefer_syntax(error))?;
    Ok(without_empty_lines(&document.text).into())
}

struct Walk<'a> {
    document: &'a Document<'a>,
    tokens: Peekable<Lexer<'a>>,
    /// The token that was taken last.
    last: Span,
    /// The offset of the last heading.
    table_start: usize,
}

/// A declared key, as it was found.
#[derive(Clone, Copy)]
struct FoundKey {
    /// That of its table.
    heading: &'static str,
    form: ValueKind,
    name: &'static str,
    example: &'static str,
    offset: usize,
}

impl Walk<'_> {
    fn file(&mut self) -> Result<()> {
        let mut single_tables = Vec::new();
        self.pairs(&self.document.sections[0])?;
        while !self.take(TokenKind::Eof) {
            self.expect(TokenKind::LeftSquareBracket)?;
            self.table_start = self.last.start();
            let is_double = self.take(TokenKind::LeftSquareBracket);
            let key = self.key(&self.document.sections[0], &[])?;
            self.expect(TokenKind::RightSquareBracket)?;
            if is_double {
                self.expect(TokenKind::RightSquareBracket)?;
            }
            let section = self.table(key)?;
            if is_single(section) {
                if single_tables.contains(&section.heading) {
                    return Err(self.given_twice(key, section.heading));
                }
                single_tables.push(section.heading);
            }
        }
        Ok(())
    }

    /// The pairs of the table that `key` holds.
    fn table(&mut self, key: FoundKey) -> Result<&'static FileSection> {
        let section = self.section_under(key)?;
        if self.pairs(section)? == 0 && !is_single(section) {
            // What follows may be its first key, with a slip.
            self.next();
            return Err(self.error(key, "the table is empty", "remove it, or give it its keys"));
        }
        Ok(section)
    }

    /// Returns how many there were.
    fn pairs(&mut self, section: &FileSection) -> Result<usize> {
        let mut given: Vec<FoundKey> = Vec::new();
        while is_text(self.peek()) || self.peek() == TokenKind::Atom {
            let key = self.key(section, &given)?;
            if given.iter().any(|other| other.name == key.name && other.heading == key.heading) {
                return Err(self.given_twice(key, ""));
            }
            given.push(key);
            self.expect(TokenKind::Equals)?;
            self.value(key)?;
            self.take(TokenKind::Comma);
        }
        Ok(given.len())
    }

    /// The last part of a key that may be dotted.
    fn key(&mut self, section: &FileSection, given: &[FoundKey]) -> Result<FoundKey> {
        let mut typed = Cow::Borrowed("");
        if let Some(raw) = self.next().and_then(|token| Source::new(&self.document.text).get(token)) {
            raw.decode_key(&mut typed, &mut ());
        }
        let offset = self.last.start();
        let Some((name, example)) = section.find(&typed) else {
            let given: Vec<_> = given.iter().map(|key| key.name).collect();
            let place = self.document.place(offset, &path(section.heading, &typed));
            return Err(section.unknown_key(&place, &typed, &given, self.document.sections));
        };
        let key = FoundKey { heading: section.heading, name, example, form: section.form(name), offset };
        if self.take(TokenKind::Dot) { self.key(self.section_under(key)?, &[]) } else { Ok(key) }
    }

    fn value(&mut self, key: FoundKey) -> Result<()> {
        if self.take(TokenKind::Atom) {
            // The lexer parts a number at its decimal point.
            if self.take(TokenKind::Dot) {
                self.expect(TokenKind::Atom)?;
            }
            return Ok(());
        }
        if !self.take(TokenKind::LeftSquareBracket) {
            return self.item(key);
        }
        while !self.take(TokenKind::RightSquareBracket) {
            self.item(key)?;
            if !self.take(TokenKind::Comma) {
                return self.expect(TokenKind::RightSquareBracket);
            }
        }
        Ok(())
    }

    /// Text or an inline table, which is all that any list holds.
    fn item(&mut self, key: FoundKey) -> Result<()> {
        match self.next().map(|token| token.kind()) {
            Some(kind) if is_text(kind) => Ok(()),
            Some(TokenKind::LeftCurlyBracket) => {
                self.table(key)?;
                self.expect(TokenKind::RightCurlyBracket)
            }
            _ => Err(self.wrong_form(key)),
        }
    }

    fn section_under(&self, key: FoundKey) -> Result<&'static FileSection> {
        if let ValueKind::Table(section) = key.form { Ok(section) } else { Err(self.wrong_form(key)) }
    }

    fn peek(&mut self) -> TokenKind {
        while self.tokens.next_if(|&token| is_blank(token, &self.document.text)).is_some() {}
        self.tokens.peek().map_or(TokenKind::Eof, Token::kind)
    }

    fn next(&mut self) -> Option<Token> {
        self.peek();
        self.tokens.next().inspect(|token| self.last = token.span())
    }

    fn take(&mut self, kind: TokenKind) -> bool {
        let is_next = self.peek() == kind;
        if is_next {
            self.next();
        }
        is_next
    }

    fn expect(&mut self, kind: TokenKind) -> Result<()> {
        if self.next().is_some_and(|token| token.kind() == kind) {
            return Ok(());
        }
        let place = self.document.place(self.last.start(), "");
        Err(place.error("a configuration has no such line", "check the path, or write each line as key = value"))
    }

    fn given_twice(&self, key: FoundKey, line: &str) -> ConfigError {
        self.error(key, "it is given twice", &syntax::remedy_for_duplicate(line, self.document.sections))
    }

    fn wrong_form(&self, key: FoundKey) -> ConfigError {
        self.error(key, "it takes no such value", &format!("write it like {} = {}", key.name, key.example))
    }

    fn error(&self, key: FoundKey, problem: &str, remedy: &str) -> ConfigError {
        self.document.place(key.offset, &path(key.heading, key.name)).error(problem, remedy)
    }

    /// The parser's own account of the table where the walk ended in `error`, if it finds a fault by that line.
    fn prefer_syntax(&self, error: ConfigError) -> ConfigError {
        let text = &self.document.text;
        let line_end = text[self.last.start()..].find('\n').map_or(text.len(), |end| self.last.start() + end);
        let horizon = line_end.min(self.last.end() + LOOKAHEAD);
        // What the parser says of the place where the text is cut is then beyond the horizon.
        let end = text.floor_char_boundary(horizon.max(self.last.end()) + LOOKAHEAD);
        let table = without_empty_lines(&text[self.table_start..end]);
        let (_, faults) = DeTable::parse_recoverable(&table);
        let fault = faults.iter().find_map(|fault| {
            let offset = self.table_start + fault.span()?.start;
            (offset <= horizon).then(|| syntax::explain(self.document, offset, fault.message()))
        });
        fault.unwrap_or(error).fit_to_show(&text[..end])
    }
}

/// Whether a file can have the table only once. The others all have a key that is required.
fn is_single(section: &FileSection) -> bool {
    section.heading.starts_with('[') && !section.heading.starts_with("[[")
}

fn path(heading: &str, key: &str) -> String {
    match heading.strip_prefix('[') {
        Some(table) => format!("{}.{key}", table.trim_matches(['[', ']'])),
        None => key.to_owned(),
    }
}

fn is_text(kind: TokenKind) -> bool {
    kind.encoding().is_some()
}

/// TOML allows no control character in a comment but the tab.
fn is_blank(token: Token, text: &str) -> bool {
    match token.kind() {
        TokenKind::Whitespace | TokenKind::Newline => true,
        TokenKind::Comment => !spelling(token, text).contains(|c: char| c.is_ascii_control() && c != '\t'),
        _ => false,
    }
}

fn spelling(token: Token, text: &str) -> &str {
    &text[token.span().start()..token.span().end()]
}

/// `text` with spaces for the lines that are empty or a comment. Any number of those is then one token.
fn without_empty_lines(text: &str) -> String {
    let (mut result, mut is_empty_line) = (text.as_bytes().to_vec(), true);
    for token in Source::new(text).lex() {
        is_empty_line &= is_blank(token, text);
        if is_empty_line {
            result[token.span().start()..token.span().end()].fill(b' ');
        }
        is_empty_line |= token.kind() == TokenKind::Newline;
    }
    String::from_utf8(result).expect("only whole tokens were replaced")
}
