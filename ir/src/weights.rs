//! The server's secrets.

use serde::{Deserialize, Serialize};
use std::fmt;

/// The number of an array in the server's [`Weights`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArrayId(pub u32);

/// What only the server knows.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Weights {
    /// Per linear op: each weight's code in the op's codebook.
    #[doc(hidden)]
    pub codes: Vec<Vec<u16>>,
    /// Biases, caps and lookup tables.
    #[doc(hidden)]
    pub constants: Vec<Vec<i64>>,
    /// No run reads these: they let `ufoc eval` compare layers with the float model.
    #[doc(hidden)]
    pub scales: Vec<ChannelScales>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ChannelScales {
    /// The node of the imported float graph that values at these scales approximate.
    pub float_node: Option<u32>,
    pub scales: Vec<f32>,
}

#[doc(hidden)]
impl Weights {
    pub fn codes(&self, secret: ArrayId) -> &[u16] {
        &self.codes[secret.0 as usize]
    }

    pub fn constants(&self, secret: ArrayId) -> &[i64] {
        &self.constants[secret.0 as usize]
    }

    pub fn add_codes(&mut self, codes: Vec<u16>) -> ArrayId {
        self.codes.push(codes);
        ArrayId(self.codes.len() as u32 - 1)
    }

    pub fn add_constants(&mut self, constants: Vec<i64>) -> ArrayId {
        self.constants.push(constants);
        ArrayId(self.constants.len() as u32 - 1)
    }
}

impl fmt::Debug for Weights {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Weights(..)")
    }
}
