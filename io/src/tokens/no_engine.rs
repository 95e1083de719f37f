//! Stands for the engine where it is left out, as in a browser, which tokenizes in a module of its own.

use anyhow::{Result, bail};

pub enum Engine {}

impl Engine {
    pub fn new(_: &str) -> Result<Self> {
        bail!("this client takes a text as a string, and not in a file")
    }

    pub fn ids(&self, _: &str) -> Option<(Vec<u32>, bool)> {
        match *self {}
    }

    pub fn spell(&self, _: u32) -> String {
        match *self {}
    }
}
