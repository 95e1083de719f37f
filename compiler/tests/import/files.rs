//! Files that are not models, and weights in files of their own.

use crate::support::{INPUT, Model};
use crate::{assert_file_refused, evaluate};
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::tempdir;
use tract_onnx::pb::tensor_proto::{DataLocation, DataType};
use tract_onnx::pb::{StringStringEntryProto, TensorProto};
use ufoc::frontend::onnx;

const LFS_POINTER: &[u8] = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12345\n";

#[test]
fn other_files_are_named_for_what_they_are() {
    let cases: [(&[u8], &[&str]); 7] = [
        (b"", &["empty"]),
        (LFS_POINTER, &["Git LFS pointer", "git lfs pull"]),
        (b"PK\x03\x04\0\0archive/data.pkl", &["PyTorch checkpoint", "torch.onnx.export"]),
        (b"\x80\x02\x8a\x0a", &["PyTorch checkpoint"]),
        (b"\x89HDF\r\n", &["Keras", "tf2onnx"]),
        (b"\n<!DOCTYPE html>", &["web page"]),
        (b"some notes on the model", &["not an ONNX model"]),
    ];
    let folder = tempdir().unwrap();
    let path = folder.path().join("model.onnx");
    assert_file_refused(&path, &["model.onnx", "cannot be opened"]);
    assert_file_refused(folder.path(), &["not a regular file"]);
    for (bytes, phrases) in cases {
        fs::write(&path, bytes).unwrap();
        assert_file_refused(&path, phrases);
    }
    fs::File::create(&path).unwrap().set_len(3 << 30).unwrap();
    assert_file_refused(&path, &["above the limit"]);
}

#[test]
fn a_file_cut_anywhere_is_called_truncated() {
    let mut model = Model::new(&[1, 4]);
    let y = model.dense(INPUT, 4, 8);
    let (bytes, file) = (model.output(&y).bytes(), model.save());
    for length in 1..bytes.len() {
        fs::write(&file, &bytes[..length]).unwrap();
        assert_file_refused(file.path(), &["truncated"]);
    }
}

/// Writes a model that multiplies by the two floats at byte 4 of `location`.
fn external_model(folder: &Path, location: &str) -> PathBuf {
    let entries = [("location", location), ("offset", "4"), ("length", "8")];
    let external_data =
        entries.map(|(key, value)| StringStringEntryProto { key: key.into(), value: value.into() });
    let data_location = Some(DataLocation::External as i32);
    let data = TensorProto { external_data: external_data.into(), data_location, ..Default::default() };
    let mut model = Model::new(&[1, 2]);
    let weights = model.tensor(&[2], DataType::Float, data);
    let y = model.op("Mul", &[INPUT, &weights]);
    let path = folder.join("model.onnx");
    fs::write(&path, model.output(&y).bytes()).unwrap();
    path
}

fn weight_bytes() -> Vec<u8> {
    [9.0f32, 2.0, -3.0, 9.0].iter().flat_map(|x| x.to_le_bytes()).collect()
}

#[test]
fn external_weights_are_read_or_their_fault_is_named() {
    let folder = tempdir().unwrap();
    let (model, weights) = (external_model(folder.path(), "model.data"), folder.path().join("model.data"));
    assert_file_refused(&model, &["model.data", "is missing", "copy it into"]);
    fs::write(&weights, &weight_bytes()[..10]).unwrap();
    assert_file_refused(&model, &["model.data", "truncated"]);
    fs::write(&weights, LFS_POINTER).unwrap();
    assert_file_refused(&model, &["model.data", "Git LFS pointer"]);
    fs::write(&weights, weight_bytes()).unwrap();
    assert_eq!(evaluate(&onnx::import(&model, None).unwrap(), &[1.0, 2.0]), [[2.0, -6.0]]);
    assert_eq!(onnx::reference(&model, None, &[vec![1.0, 2.0]]).unwrap(), [[[2.0, -6.0]]]);
}

#[cfg(unix)]
#[test]
fn external_weights_stay_in_the_models_folder() {
    use std::os::unix::fs::symlink;

    let root = tempdir().unwrap();
    let (folder, outside) = (root.path().join("model"), root.path().join("outside.data"));
    fs::create_dir(&folder).unwrap();
    fs::write(&outside, weight_bytes()).unwrap();
    symlink(&outside, folder.join("link.data")).unwrap();
    for location in ["../outside.data", outside.to_str().unwrap(), "link.data"] {
        assert_file_refused(&external_model(&folder, location), &["outside the model's folder"]);
    }
    // A download cache links both files into one folder.
    symlink(external_model(root.path(), "link.data"), folder.join("cached.onnx")).unwrap();
    assert!(onnx::import(&folder.join("cached.onnx"), None).is_ok());
}
