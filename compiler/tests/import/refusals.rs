//! Models that cannot be compiled get an error that names the node, the cause and the remedy.

use crate::support::{INPUT, Model};
use crate::{assert_refused, secret};
use tract_onnx::pb::tensor_proto::DataType;

#[track_caller]
fn refused(dims: &[i64], phrases: &[&str], build: impl FnOnce(&mut Model) -> String) {
    let mut model = Model::new(dims);
    let output = build(&mut model);
    assert_refused(model.output(&output), phrases);
}

#[test]
fn all_unsupported_operators_are_named_at_once() {
    let lines = [
        r#"Det at "det0", "det2""#,
        r#"Floor (supported only on constants, and in the client's part of the model) at "floor1""#,
        r#"com.example.Relu at "relu3""#,
    ];
    refused(&[1, 4], &lines, |model| {
        let x = ["Det", "Floor", "Det"].iter().fold(INPUT.to_owned(), |x, op_type| model.op(op_type, &[&x]));
        model.node("Relu", &[&x]).domain("com.example").add()
    });
}

#[test]
fn no_attribute_or_operand_is_ignored() {
    refused(&[1, 4], &["relu0", "leak"], |model| model.node("Relu", &[INPUT]).float("leak", 0.1).add());
    refused(&[1, 4], &["relu0", "2 inputs"], |model| model.op("Relu", &[INPUT, INPUT]));
    refused(&[1, 4], &["elu0", "alpha", "FLOAT"], |model| model.node("Elu", &[INPUT]).int("alpha", 1).add());
    refused(&[1, 1, 4], &["maxpool0", "extra output"], |model| {
        let [_, indices] = model.node("MaxPool", &[INPUT]).ints("kernel_shape", &[2]).add_with_outputs();
        indices
    });
}

#[test]
fn the_limits_of_operators_are_named() {
    refused(&[1, 1, 2, 2], &["resize0", "cubic", "linear"], |model| {
        let scales = model.floats(&[4], &[1.0, 1.0, 2.0, 2.0]);
        model.node("Resize", &[INPUT, "", &scales]).text("mode", "cubic").add()
    });
    refused(&[1, 1, 3, 3, 3, 3], &["conv0", "2-D and 3-D"], |model| {
        model.conv(INPUT, &[1, 1, 2, 2, 2, 2]).add()
    });
    refused(&[1, 2, 3, 3], &["conv0", "do not fit"], |model| model.conv(INPUT, &[1, 3, 2, 2]).add());
    refused(&[1, 1, 2, 2], &["conv1", "must be a constant"], |model| {
        let x = secret(model);
        model.op("Conv", &[&x, &x])
    });
    refused(&[1, 2, 3], &["matmul0", "do not fit"], |model| model.op("MatMul", &[INPUT, INPUT]));
    refused(&[1, 2], &["ConvInteger", "compile the float model"], |model| {
        model.op("ConvInteger", &[INPUT, INPUT])
    });
    refused(&[1, 2], &["pad0", "the pool's own pads"], |model| {
        let (pads, lowest) = (model.ints(&[0, 1, 0, 1]), model.scalar(f32::MIN));
        model.op("Pad", &[INPUT, &pads, &lowest])
    });
    refused(&[1, 2], &["cast1", "integers"], |model| {
        let x = secret(model);
        model.node("Cast", &[&x]).int("to", 7).add()
    });
    refused(&[1, 1, 4], &["maxpool0", "wholly in the padding"], |model| {
        model.node("MaxPool", &[INPUT]).ints("kernel_shape", &[2]).ints("pads", &[2, 0]).add()
    });
}

#[test]
fn an_argmax_must_come_last() {
    refused(&[1, 4], &["argmax1", "last step", "cut the model"], |model| {
        let x = secret(model);
        let x = model.node("ArgMax", &[&x]).int("axis", 1).add();
        model.op("Relu", &[&x])
    });
    refused(&[1, 4, 3], &["argmax2", "another axis"], |model| {
        let x = secret(model);
        let x = model.op("Softmax", &[&x]);
        model.node("ArgMax", &[&x]).int("axis", 1).add()
    });
}

#[test]
fn training_mode_is_refused() {
    refused(&[1, 2], &["dropout0", "model.eval()"], |model| {
        let (ratio, training) = (model.scalar(0.5), model.raw(&[], DataType::Bool, vec![1]));
        model.op("Dropout", &[INPUT, &ratio, &training])
    });
    refused(&[1, 2], &["batchnormalization0", "model.eval()"], |model| {
        let ones = model.floats(&[2], &[1.0; 2]);
        model.node("BatchNormalization", &[INPUT, &ones, &ones, &ones, &ones]).int("training_mode", 1).add()
    });
}

#[test]
fn a_batch_whose_rows_mix_is_refused() {
    let mixing: [fn(&mut Model) -> String; 6] = [
        |model| model.op("ReduceMean", &[INPUT]),
        |model| model.op("Transpose", &[INPUT]),
        |model| model.node("Flatten", &[INPUT]).int("axis", 0).add(),
        |model| model.node("Softmax", &[INPUT]).int("axis", 0).add(),
        |model| model.node("Concat", &[INPUT, INPUT]).int("axis", 0).add(),
        |model| {
            let per_row = model.uniform(&[4, 1, 1, 1], 0.0..1.0);
            model.op("Add", &[INPUT, &per_row])
        },
    ];
    for build in mixing {
        refused(&[4, 2, 3, 3], &["mixes the 4 rows", "batch 1"], build);
    }
}

#[test]
fn unsound_weights_are_refused() {
    let cases = [
        ("MatMul", f32::NAN, &["constant0", "NaN"][..]),
        ("MatMul", f32::INFINITY, &["matmul0", "infinite"]),
        ("Div", 0.0, &["div0", "by zero"]),
    ];
    for (op_type, value, phrases) in cases {
        refused(&[1, 2], phrases, |model| {
            let weights = model.floats(&[2], &[1.0, value]);
            model.op(op_type, &[INPUT, &weights])
        });
    }
    refused(&[1, 2], &["constant0", "does not match its shape"], |model| {
        let weights = model.floats(&[2, 2], &[1.0; 3]);
        model.op("MatMul", &[INPUT, &weights])
    });
}

#[test]
fn broken_graphs_are_refused() {
    refused(&[1, 2], &["add0", "its own result"], |model| model.op("Add", &[INPUT, "add0:0"]));
    refused(&[1, 2], &["nothing defines", "ghost"], |model| model.op("Add", &[INPUT, "ghost"]));
    refused(&[1, 2], &["does not depend on the input"], |model| model.scalar(1.0));
    refused(&[1, 2], &["defined twice"], |model| {
        let y = model.op("Relu", &[INPUT]);
        model.graph.node.push(model.graph.node[0].clone());
        y
    });
    refused(&[1, 2], &["opset 6", "version_converter"], |model| {
        model.opset = 6;
        model.op("Relu", &[INPUT])
    });
}

#[test]
fn sizes_are_checked_before_anything_is_allocated() {
    refused(&[1, 1 << 20, 1 << 20], &["above the limit"], |model| model.op("Relu", &[INPUT]));
    refused(&[1, 2], &["constantofshape0", "above the limit"], |model| {
        let shape = model.ints(&[1 << 20, 1 << 20]);
        let huge = model.op("ConstantOfShape", &[&shape]);
        model.op("Add", &[INPUT, &huge])
    });
    refused(&[1, 1 << 26], &["tensors together", "above the limit"], |model| {
        (0..20).fold(INPUT.to_owned(), |x, _| model.op("Tanh", &[&x]))
    });
    refused(&[1, 2], &["20001 nodes", "limit of 20000"], |model| {
        (0..20_001).fold(INPUT.to_owned(), |x, _| model.op("Relu", &[&x]))
    });
}
