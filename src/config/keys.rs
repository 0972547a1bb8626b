//! How the keys of a table are declared.

/// A table of a file.
#[derive(Clone, Copy, Debug)]
pub struct FileSection {
    /// Its heading, such as `[[link]]`. The top level has none.
    pub heading: &'static str,
    /// Its keys, each with a value that remedies give as an example.
    pub keys: &'static [(&'static str, &'static str)],
    /// The keys whose form cannot be told from their example.
    pub(super) forms: &'static [(&'static str, ValueKind)],
}

/// What kind of value a key takes, for the code that must know before the key's reader can run.
#[derive(Clone, Copy, Debug)]
pub(super) enum ValueKind {
    /// Text, or a list of it.
    Text,
    Switch,
    Number,
    NumberOrOff,
    Seconds,
    /// This table, or a list that may hold it.
    Table(&'static FileSection),
}

/// Declares a table: each key's spelling, its field, its example and, if that does not show it, its [`ValueKind`].
///
/// The struct has a `KeySlot` for each key, and a reader has no other way to a value. So a key that
/// is read and not declared does not compile, and one that is declared and not read is dead code.
macro_rules! keys {
    (
        $(#[$doc:meta])*
        $name:ident $heading:literal { $($key:literal $slot:ident = $example:literal $(=> $form:expr)?,)* }
    ) => {
        $(#[$doc])*
        pub(in crate::config) struct $name<'a> {
            $(pub $slot: $crate::config::table::KeySlot<'a>,)*
        }

        $(const _: () = assert!(
            $example.as_bytes()[0] != b'{' || !stringify!($($form)?).is_empty(),
            concat!("`", $key, "` holds a table, and must name it with ValueKind::Table"),
        );)*

        impl<'a> $name<'a> {
            pub const SECTION: $crate::config::FileSection = $crate::config::FileSection {
                heading: $heading,
                keys: &[$(($key, $example),)*],
                forms: &[$($(($key, $form),)?)*],
            };

            /// Fails unless `table` is a table that has only these keys.
            pub fn of(table: &'a $crate::config::table::Field<'a>) -> $crate::config::table::Result<Self> {
                let [$($slot,)*] = table.slots(&Self::SECTION)?;
                Ok(Self { $($slot,)* })
            }
        }
    };
}
pub(super) use keys;

impl FileSection {
    /// The key that holds this table.
    pub fn name(&self) -> &'static str {
        self.heading.trim_matches(['[', ']'])
    }

    /// The key `name`, in any letter case, and its example.
    pub(super) fn find(&self, name: &str) -> Option<(&'static str, &'static str)> {
        self.keys.iter().copied().find(|(key, _)| key.eq_ignore_ascii_case(name))
    }

    pub(super) fn form(&self, name: &str) -> ValueKind {
        if let Some(&(_, form)) = self.forms.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)) {
            return form;
        }
        match self.find(name) {
            Some((_, "true" | "false")) => ValueKind::Switch,
            Some((_, example)) if example.starts_with(|c: char| c.is_ascii_digit()) => ValueKind::Number,
            _ => ValueKind::Text,
        }
    }
}
