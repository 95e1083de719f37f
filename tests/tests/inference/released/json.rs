//! Every field of `--report` and `--stats` in a release, with its type.

use crate::harness::Folder;
use serde_json::Value;

const ACCURACY: &str = "samples:count top1:real float_top1:real agreement:real drop:real drop_error:real \
    relative_error:real";

/// Each field's type holds wherever the field is not null, and that is somewhere. `*` is any element.
fn holds(root: &Value, path: &str, fields: &str) {
    let objects = path.split_terminator('/').fold(vec![root], |values, step| {
        let below = |value| match step {
            "*" => Value::as_array(value).unwrap().iter().collect(),
            _ => vec![&value[step]],
        };
        values.into_iter().flat_map(below).collect()
    });
    for (name, kind) in fields.split(' ').map(|field| field.split_once(':').unwrap()) {
        let values = objects.iter().map(|object| object.get(name).unwrap_or_else(|| panic!("{path}/{name}")));
        let by_phase = |value: &Value, fits: fn(&Value) -> bool| {
            ["setup", "offline", "online", "total"].iter().all(|phase| fits(&value[phase]))
        };
        let fits = |value: &Value| match kind {
            "count" => value.is_u64(),
            "real" => value.is_f64(),
            "text" => value.is_string(),
            "flag" => value.is_boolean(),
            "texts" => value.as_array().is_some_and(|all| all.iter().all(Value::is_string)),
            "counts" => by_phase(value, Value::is_u64),
            _ => by_phase(value, Value::is_f64),
        };
        let mut given = values.filter(|value| !value.is_null()).peekable();
        assert!(given.peek().is_some() && given.all(fits), "{path}/{name} is no {kind}");
    }
}

#[test]
fn every_released_field_is_written() {
    let folder = Folder::new();
    folder.succeed("ufoc digits.onnx --calib digits_calibration.npz --report report.json");
    folder.succeed("ufo-run plan.bin --stats stats.json");
    let (report, stats) = (folder.json("report.json"), folder.json("stats.json"));
    assert!(report["accuracy"].get("worst_column").is_some_and(|worst| worst.is_null() || worst.is_f64()));
    for (path, fields) in [
        ("", "model:text notes:texts predicted_bytes:counts predicted_seconds:reals online_rounds:count"),
        ("network", "megabits:real round_trip_ms:real"),
        ("accuracy", ACCURACY),
        ("layers/*", "value:text node:text op:text shape:text method:text bytes:counts"),
        ("layers/*", "weight_bits:count activation_bits:count ring:count"),
        ("passes/*", "name:text bytes:counts online_rounds:count"),
        ("choices/*", "node:text sensitivity:real hessian_trace:real taken:count"),
        ("choices/*/options/*", "weight_bits:count input_bits:count winograd:flag loss:real bytes:real"),
        ("trials/*", "cold_bytes:count accepted:flag"),
        ("trials/*/accuracy", ACCURACY),
    ] {
        holds(&report, path, fields);
    }
    for (path, fields) in [
        (
            "",
            "inferences:count bytes:counts predicted_bytes:counts seconds:reals predicted_cold_seconds:reals",
        ),
        ("", "online_rounds:count predicted_rounds_per_batch:count ot_bytes:count"),
        ("layers/*", "value:text op:text node:text bytes:counts predicted_bytes:counts"),
    ] {
        holds(&stats, path, fields);
    }
}
