//! Turns the many encodings of an ONNX tensor into numbers.

use super::constant::{Constant, sizes, volume};
use super::element::ElementType;
use anyhow::{Context, Result, bail, ensure};
use half::f16;
use tract_onnx::pb::TensorProto;
use tract_onnx::pb::tensor_proto::DataType;

pub fn data_type(code: i64) -> Result<DataType> {
    let known = i32::try_from(code).ok().and_then(|code| DataType::try_from(code).ok());
    known.with_context(|| format!("element type {code} is not supported; use float32"))
}

/// What values of `data_type` are, and the bits that each takes.
pub fn describe(data_type: DataType) -> Result<(ElementType, usize)> {
    let integer = |bits: u32, signed| (ElementType::integer(bits, signed), bits as usize);
    Ok(match data_type {
        DataType::Float16 => (ElementType::Float16, 16),
        DataType::Bfloat16 => (ElementType::BFloat16, 16),
        DataType::Float => (ElementType::Float, 32),
        DataType::Double => (ElementType::Float, 64),
        DataType::Bool => (ElementType::BOOL, 8),
        DataType::Int4 | DataType::Uint4 => integer(4, data_type == DataType::Int4),
        DataType::Int8 | DataType::Uint8 => integer(8, data_type == DataType::Int8),
        DataType::Int16 | DataType::Uint16 => integer(16, data_type == DataType::Int16),
        DataType::Int32 | DataType::Uint32 => integer(32, data_type == DataType::Int32),
        DataType::Int64 | DataType::Uint64 => integer(64, data_type == DataType::Int64),
        other => bail!("element type {} is not supported; use float32", other.as_str_name()),
    })
}

pub fn decode(tensor: &TensorProto) -> Result<Constant> {
    ensure!(tensor.segment.is_none(), "tensors stored in segments are not supported");
    let data_type = data_type(tensor.data_type.into())?;
    let (element_type, bits) = describe(data_type)?;
    let dims = sizes(&tensor.dims)?;
    let data = elements(tensor, data_type, bits, volume(&dims)?)?;
    Constant::new(dims, data, element_type)
}

fn elements(tensor: &TensorProto, data_type: DataType, bits: usize, count: usize) -> Result<Vec<f64>> {
    let word_bytes = bits.div_ceil(8);
    let gather = |words: &mut dyn ExactSizeIterator<Item = u64>| {
        ensure!(
            tensor.raw_data.len().is_multiple_of(word_bytes)
                && words.len() == (count * bits).div_ceil(8) / word_bytes,
            "its data does not match its shape {:?}: the file is corrupt; export it again",
            tensor.dims
        );
        let number = |word| number(data_type, word);
        Ok(match bits {
            4 => words.flat_map(|pair| [pair & 15, pair >> 4 & 15]).take(count).map(number).collect(),
            _ => words.map(number).collect(),
        })
    };
    let little_endian = |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    match data_type {
        _ if !tensor.raw_data.is_empty() => {
            gather(&mut tensor.raw_data.chunks(word_bytes).map(little_endian))
        }
        DataType::Float => gather(&mut tensor.float_data.iter().map(|x| x.to_bits().into())),
        DataType::Double => gather(&mut tensor.double_data.iter().map(|x| x.to_bits())),
        DataType::Int64 => gather(&mut tensor.int64_data.iter().map(|&x| x as u64)),
        DataType::Uint32 | DataType::Uint64 => gather(&mut tensor.uint64_data.iter().copied()),
        _ => gather(&mut tensor.int32_data.iter().map(|&x| u64::from(x as u32))),
    }
}

/// The number whose bits are the low end of `word`.
fn number(data_type: DataType, word: u64) -> f64 {
    match data_type {
        DataType::Float16 => f16::from_bits(word as u16).to_f64(),
        DataType::Bfloat16 => f32::from_bits((word as u32) << 16).into(),
        DataType::Float => f32::from_bits(word as u32).into(),
        DataType::Double => f64::from_bits(word),
        DataType::Int4 => ((word as i8) << 4 >> 4).into(),
        DataType::Int8 => (word as i8).into(),
        DataType::Int16 => (word as i16).into(),
        DataType::Int32 => (word as i32).into(),
        DataType::Int64 => word as i64 as f64,
        _ => word as f64,
    }
}
