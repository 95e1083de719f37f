//! What differs when a plan runs at one of its shorter lengths.

use crate::format::OutputFormat;
use crate::ot::OtSource;
use crate::prefix::Prefix;
use crate::program::Node;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use std::fmt;
use std::marker::PhantomData;

/// Of one plan, the longest included.
pub const MAX_LENGTHS: usize = 8;
/// Nodes are far larger in memory than in a file, so they are counted while they are decoded.
const MAX_DECODED_NODES: usize = 1 << 17;

/// Its fields mean what a plan's do. Its nodes read the same weights as those of the other lengths.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shorter {
    pub length: usize,
    #[serde(deserialize_with = "at_most::<_, _, MAX_DECODED_NODES>")]
    pub nodes: Vec<Node>,
    pub prefix: Option<Prefix>,
    pub outputs: Vec<OutputFormat>,
    pub has_range_flag: bool,
    pub ot: [OtSource; 2],
}

pub(crate) fn few<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<Shorter>, D::Error> {
    at_most::<_, _, { MAX_LENGTHS - 1 }>(deserializer)
}

fn at_most<'a, D: Deserializer<'a>, T: Deserialize<'a>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(List::<T, MOST>(PhantomData))
}

struct List<T, const MOST: usize>(PhantomData<T>);

impl<'a, T: Deserialize<'a>, const MOST: usize> Visitor<'a> for List<T, MOST> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a list of at most {MOST}")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut rest: A) -> Result<Vec<T>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = rest.next_element()? {
            items.push(item);
            if items.len() > MOST {
                return Err(Error::invalid_length(items.len(), &self));
            }
        }
        Ok(items)
    }
}
