//! Makes attributes, for the passes that rewrite ONNX nodes.

use tract_onnx::pb::AttributeProto;
use tract_onnx::pb::attribute_proto::AttributeType;

/// An attribute of our own on `AveragePool`: the cells that `ceil_mode` adds count in the divisor too.
pub const COUNT_WHOLE_KERNEL: &str = "#count_whole_kernel";

/// One of our own on `Softmax`: it runs along one axis, whatever the opset.
pub const ONE_AXIS: &str = "#one_axis";

pub fn int(name: &str, i: i64) -> AttributeProto {
    AttributeProto { name: name.into(), r#type: AttributeType::Int as i32, i, ..Default::default() }
}

pub fn ints(name: &str, ints: Vec<i64>) -> AttributeProto {
    AttributeProto { name: name.into(), r#type: AttributeType::Ints as i32, ints, ..Default::default() }
}

pub fn float(name: &str, f: f32) -> AttributeProto {
    AttributeProto { name: name.into(), r#type: AttributeType::Float as i32, f, ..Default::default() }
}

pub fn text(name: &str, text: &str) -> AttributeProto {
    AttributeProto {
        name: name.into(),
        r#type: AttributeType::String as i32,
        s: text.into(),
        ..Default::default()
    }
}
