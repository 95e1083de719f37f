//! The kinds of failure that callers can tell apart without reading a message.

use std::error::Error;
use std::fmt;

/// What went wrong. More kinds may be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Data or an option is unreadable, or does not fit the model.
    Input,
    /// A model, plan or weights file is unreadable or unsupported, or costs more than is allowed.
    Model,
    /// One party does not accept the other's token, certificate or lack of TLS.
    Denied,
    /// The client has too few queries left, or sent more inputs than a connection takes.
    Quota,
    /// The server has no room now. Trying again later may succeed.
    Busy,
    /// The peer is absent, has fallen silent or has closed the connection.
    Disconnected,
    /// The parties have different plans or protocol versions, or weights belong to another plan.
    Mismatch,
    /// The peer failed a check that every honest peer passes. Do not try again.
    Deviated,
    Other,
}

impl ErrorKind {
    /// The kind of any error that a UFO library returned, also under context that was added since.
    pub fn of(error: &anyhow::Error) -> Self {
        Self::find(error).unwrap_or(Self::Other)
    }

    /// The spelling that Python's `Error.kind` has.
    pub fn name(self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::Model => "model",
            Self::Denied => "denied",
            Self::Quota => "quota",
            Self::Busy => "busy",
            Self::Disconnected => "disconnected",
            Self::Mismatch => "mismatch",
            Self::Deviated => "deviated",
            Self::Other => "other",
        }
    }

    /// An error of this kind, or context that gives an error this kind.
    #[doc(hidden)]
    pub fn says(self, message: impl fmt::Display) -> Failure {
        Failure { kind: self, message: message.to_string(), original: None }
    }

    /// `error` with this kind. Its message and causes stay as they are.
    #[doc(hidden)]
    pub fn mark(self, error: anyhow::Error) -> anyhow::Error {
        Failure { kind: self, message: error.to_string(), original: Some(error) }.into()
    }

    fn find(error: &anyhow::Error) -> Option<Self> {
        error.downcast_ref::<Failure>().map(|failure| failure.kind)
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A message with its kind. Where an error holds several, the outermost counts.
#[derive(Debug)]
pub struct Failure {
    kind: ErrorKind,
    message: String,
    /// The error whose message this repeats, for its causes.
    original: Option<anyhow::Error>,
}

impl Failure {
    /// The value that was [marked](ErrorKind::mark) with a kind, if it is a `T`.
    pub fn original<T: fmt::Display + fmt::Debug + Send + Sync + 'static>(
        error: &anyhow::Error,
    ) -> Option<&T> {
        error.downcast_ref::<Self>()?.original.as_ref()?.downcast_ref()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.original.as_ref()?.source()
    }
}

pub trait OrKind<T> {
    /// Gives the error `kind`, unless it has one already. Its message and causes stay as they are.
    fn or_kind(self, kind: ErrorKind) -> anyhow::Result<T>;
}

impl<T, E: Into<anyhow::Error>> OrKind<T> for Result<T, E> {
    fn or_kind(self, kind: ErrorKind) -> anyhow::Result<T> {
        self.map_err(Into::into).map_err(|error| match ErrorKind::find(&error) {
            Some(_) => error,
            None => kind.mark(error),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use anyhow::{Context, anyhow};

    #[test]
    fn the_first_kind_lasts_and_changes_no_message() {
        let plain = || Err::<(), _>(anyhow!("cause")).context("step");
        assert_eq!(ErrorKind::of(&plain().unwrap_err()), ErrorKind::Other);
        let error = plain().or_kind(ErrorKind::Input).context("task").or_kind(ErrorKind::Model).unwrap_err();
        assert_eq!((ErrorKind::of(&error), &*format!("{error:#}")), (ErrorKind::Input, "task: step: cause"));
        let error = plain().context(ErrorKind::Busy.says("task")).unwrap_err();
        assert_eq!((ErrorKind::of(&error), &*format!("{error:#}")), (ErrorKind::Busy, "task: step: cause"));
    }
}
