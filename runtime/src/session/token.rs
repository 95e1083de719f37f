//! Shared secrets by which a server knows its clients.

use crate::net::read_small_file;
use crate::quota::{Account, Usage};
use anyhow::{Context, Result, ensure};
use std::fmt;
use std::path::Path;
use subtle::ConstantTimeEq;
use ufo_core::endpoint::handshake::hash_token;

/// With hexadecimal digits, 64 bits: beyond guessing at one connection a try.
const MIN_LENGTH: usize = 16;

/// A client's secret. Only its hash is kept and sent.
#[derive(Clone)]
pub struct Token(pub(super) [u8; 32]);

impl Token {
    /// Takes 16 characters or more; white space around them is ignored.
    pub fn new(secret: &str) -> Result<Self> {
        ensure!(
            secret.trim().chars().count() >= MIN_LENGTH,
            "a token needs at least {MIN_LENGTH} characters; `openssl rand -hex 16` makes one"
        );
        Ok(Self(hash_token(secret)))
    }

    /// A token that no one else has.
    pub fn random() -> Result<Self> {
        ufo_core::random::fresh().map(Self)
    }

    /// Reads one token a line. A `#` at the start of a line or after white space begins a comment.
    pub fn load(path: &Path) -> Result<Vec<Self>> {
        let tokens = Self::load_any(path)?;
        ensure!(!tokens.is_empty(), "{} holds no token", path.display());
        Ok(tokens)
    }

    /// As [`Self::load`], also from a file that has none.
    pub(crate) fn load_any(path: &Path) -> Result<Vec<Self>> {
        let text = read_small_file(path)?.replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r']).map(without_comment));
        lines
            .filter(|(_, line)| !line.is_empty())
            .map(|(number, line)| {
                Self::new(line).with_context(|| format!("{}, line {number}", path.display()))
            })
            .collect()
    }

    pub(super) fn account(&self) -> Account {
        Account::of_token(&self.0)
    }

    /// Says which of the `known` tokens each client has.
    pub(crate) fn recognize(known: &[Self], mut usage: Vec<Usage>) -> Vec<Usage> {
        let accounts =
            known.iter().enumerate().rev().map(|(place, token)| (token.account().to_string(), place + 1));
        let places = std::collections::HashMap::<_, _>::from_iter(accounts);
        usage.iter_mut().for_each(|usage| usage.token = places.get(&usage.client).copied());
        usage
    }

    /// Where this is among `known`. Every comparison is made, and each takes constant time.
    pub(super) fn position(&self, known: &[Self]) -> Option<usize> {
        let matches: Vec<bool> = known.iter().map(|other| other.0.ct_eq(&self.0).into()).collect();
        matches.iter().position(|&found| found)
    }
}

fn without_comment(line: &str) -> &str {
    let starts_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    line[..line.match_indices('#').map(|(at, _)| at).find(starts_word).unwrap_or(line.len())].trim()
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_line_end_and_comments_are_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            "# All\r0123456789abcdef # Ann\r\n01234567#9abcdef\t#Ben\ra token with spaces\n",
        )
        .unwrap();
        let tokens = Token::load(file.path()).unwrap();
        for (place, secret) in
            ["0123456789abcdef", "01234567#9abcdef", "a token with spaces"].iter().enumerate()
        {
            assert_eq!(Token::new(secret).unwrap().position(&tokens), Some(place));
        }
    }

    #[test]
    fn a_file_saved_as_utf_16_holds_the_same_token() {
        let (file, secret) = (tempfile::NamedTempFile::new().unwrap(), "0123456789abcdef");
        let text = format!("\u{feff}{secret}\r\n");
        std::fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
        assert_eq!(Token::new(secret).unwrap().position(&Token::load(file.path()).unwrap()), Some(0));
    }
}
