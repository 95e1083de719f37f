//! What a compilation or a run tells its user besides the result.

use serde::Serialize;
use std::fmt;

/// How much a [`Note`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Level {
    /// Something was assumed or changed, and the result is sound.
    Info,
    /// Answers may be wrong, or the model exposed, until the user acts.
    Warning,
}

/// One remark for the user. It prints as the programs show it, after `note:` or `warning:`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Note {
    pub level: Level,
    /// Without the level's prefix.
    pub text: String,
}

impl Note {
    #[doc(hidden)]
    pub fn info(text: impl Into<String>) -> Self {
        Self { level: Level::Info, text: text.into() }
    }

    #[doc(hidden)]
    pub fn warning(text: impl Into<String>) -> Self {
        Self { level: Level::Warning, text: text.into() }
    }

    /// The same remark, for one `subject` among several.
    #[doc(hidden)]
    pub fn about(self, subject: &str) -> Self {
        Self { text: format!("{subject}: {}", self.text), ..self }
    }

    pub fn is_warning(&self) -> bool {
        self.level == Level::Warning
    }

    /// As lists of plain strings hold it, in which only a warning has a prefix.
    #[doc(hidden)]
    pub fn listed(&self) -> String {
        if self.is_warning() { self.to_string() } else { self.text.clone() }
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", if self.is_warning() { "warning" } else { "note" }, self.text)
    }
}
