//! ONNX's `TensorProto`, the form of the `input_0.pb` files that come with many models.

use super::array::{Array, Element};
use crate::shape::show_dims;
use anyhow::{Context, Result, bail, ensure};
use prost::Message;

/// Decoding can turn one byte into eight, so the limit is below that of other arrays.
const MAX_FILE_BYTES: usize = 500_000_000;
const EXTERNAL: i32 = 1;

/// The fields of `onnx.TensorProto` that hold numbers.
#[derive(Message)]
struct Tensor {
    #[prost(int64, repeated, tag = "1")]
    dims: Vec<i64>,
    #[prost(int32, tag = "2")]
    data_type: i32,
    #[prost(float, repeated, tag = "4")]
    float_data: Vec<f32>,
    /// Also narrower integers, and the bits of 16-bit floats.
    #[prost(int32, repeated, tag = "5")]
    int32_data: Vec<i32>,
    #[prost(int64, repeated, tag = "7")]
    int64_data: Vec<i64>,
    #[prost(bytes = "vec", tag = "9")]
    raw_data: Vec<u8>,
    #[prost(double, repeated, tag = "10")]
    double_data: Vec<f64>,
    /// Also `uint32`.
    #[prost(uint64, repeated, tag = "11")]
    uint64_data: Vec<u64>,
    #[prost(int32, tag = "14")]
    data_location: i32,
}

pub fn read(bytes: &[u8]) -> Result<Array> {
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "it is above the limit of {} MB for a .pb file; save the tensor as .npy",
        MAX_FILE_BYTES / 1_000_000
    );
    let tensor = Tensor::decode(bytes).context(
        "it is truncated or is not an ONNX tensor; write one with onnx.numpy_helper.from_array, or use .npy",
    )?;
    ensure!(tensor.data_location != EXTERNAL, "the tensor's data is in another file; save it as .npy");
    let element = element_of(tensor.data_type)?;
    let dims = tensor.dims.iter().map(|&dim| usize::try_from(dim)).collect::<Result<Vec<_>, _>>();
    let dims = dims.ok().context("the tensor is corrupt: it has a negative dimension")?;
    let needed = element.checked_bytes(&dims)?;
    let bytes = if tensor.raw_data.is_empty() { tensor.typed_data(element) } else { tensor.raw_data };
    ensure!(
        bytes.len() == needed,
        "the tensor is truncated or corrupt: {element} of shape {} needs {needed} bytes and it holds {}",
        show_dims(&dims),
        bytes.len()
    );
    Ok(Array { dims, element, big_endian: false, fortran_order: false, bytes })
}

fn element_of(data_type: i32) -> Result<Element> {
    Ok(match data_type {
        1 => Element::Float32,
        2 => Element::Unsigned(1),
        3 => Element::Signed(1),
        4 => Element::Unsigned(2),
        5 => Element::Signed(2),
        6 => Element::Signed(4),
        7 => Element::Signed(8),
        9 => Element::Bool,
        10 => Element::Float16,
        11 => Element::Float64,
        12 => Element::Unsigned(4),
        13 => Element::Unsigned(8),
        16 => Element::BFloat16,
        _ => bail!("it is not an ONNX tensor of real numbers (its data type is {data_type}); use float32"),
    })
}

impl Tensor {
    /// The field that `element` is kept in, as `raw_data` would hold it.
    fn typed_data(&self, element: Element) -> Vec<u8> {
        let low_bytes = |bits: u64| bits.to_le_bytes().into_iter().take(element.size());
        match element {
            Element::Float32 => self.float_data.iter().flat_map(|x| x.to_le_bytes()).collect(),
            Element::Float64 => self.double_data.iter().flat_map(|x| x.to_le_bytes()).collect(),
            Element::Signed(8) => self.int64_data.iter().flat_map(|x| x.to_le_bytes()).collect(),
            Element::Unsigned(4 | 8) => self.uint64_data.iter().flat_map(|&x| low_bytes(x)).collect(),
            _ => self.int32_data.iter().flat_map(|&x| low_bytes(x as u64)).collect(),
        }
    }
}
