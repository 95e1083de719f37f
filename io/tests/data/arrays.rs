use crate::support::*;
use ufo_io::InputFormat;
use ufo_io::Picture;
use ufo_io::data::{npy_bytes_f32, npy_bytes_i64};

fn counting(count: usize) -> Vec<u8> {
    (0..count).map(|at| at as u8).collect()
}

fn with_labels(y: &[u8]) -> anyhow::Result<ufo_io::data::Dataset> {
    let x = npy_bytes_f32(&[2, 3], &[0.0; 6]);
    open("d.npz", &zip(&[("x.npy", &x), ("y.npy", y)]), &channels_first(&[3]))
}

#[test]
fn every_numeric_type_is_read_in_both_byte_orders() {
    let cases: [(&str, &[u8], f32); 13] = [
        ("b1", &[1], 1.0),
        ("i1", &(-3i8).to_le_bytes(), -3.0),
        ("i2", &(-300i16).to_le_bytes(), -300.0),
        ("i4", &(-70_000i32).to_le_bytes(), -70_000.0),
        ("i8", &(-5i64).to_le_bytes(), -5.0),
        ("u2", &65_000u16.to_le_bytes(), 65_000.0),
        ("u4", &(1u32 << 31).to_le_bytes(), 2f32.powi(31)),
        ("u8", &(1u64 << 63).to_le_bytes(), 2f32.powi(63)),
        ("f2", &[0x00, 0xc1], -2.5),
        ("f2", &[0x01, 0x00], 2f32.powi(-24)),
        ("f2", &[0xff, 0x7b], 65_504.0),
        ("f4", &0.1f32.to_le_bytes(), 0.1),
        ("f8", &(-0.25f64).to_le_bytes(), -0.25),
    ];
    for (code, little, expected) in cases {
        let big: Vec<u8> = little.iter().rev().copied().collect();
        for (order, bytes) in [('<', little), ('>', &big)] {
            let file = npy(&format!("{order}{code}"), "1,", bytes);
            let data = open("x.npy", &file, &channels_first(&[1])).unwrap();
            assert_eq!(data.row(0).unwrap(), [expected], "{order}{code}");
            assert!(!data.is_pixels());
        }
    }
}

#[test]
fn fortran_order_and_python_2_headers_are_read() {
    let header = r#"{"shape": (2L, 2L, 3L), "fortran_order": True, "descr": "|i1"}"#;
    let data = open("x.npy", &npy_with_header(header, &counting(12)), &channels_first(&[2, 3])).unwrap();
    assert_eq!(rounded(&data), [0, 4, 8, 2, 6, 10, 1, 5, 9, 3, 7, 11]);
}

#[test]
fn the_batch_axis_may_be_missing_or_doubled() {
    for (dims, rows) in [(&[2, 3][..], 1), (&[1, 2, 3], 1), (&[4, 2, 3], 4), (&[4, 1, 2, 3], 4)] {
        let file = npy_bytes_f32(dims, &vec![0.5; rows * 6]);
        let data = open("x.npy", &file, &channels_first(&[2, 3])).unwrap();
        assert_eq!((data.len(), data.row(rows - 1).unwrap()), (rows, vec![0.5; 6]));
        assert_eq!(data.name(0), "row 0");
        assert_fails(data.row(rows), &["no row"]);
    }
}

#[test]
fn pixels_are_laid_out_and_normalized_per_channel() {
    let shifted = |format| InputFormat { mean: vec![0.0, -100.0 / 255.0, -200.0 / 255.0], ..format };
    let (pictures, planes) = (npy("|u1", "1,2,2,3", &counting(12)), npy("|u1", "1,3,2,2", &counting(12)));
    let read = |file, format| rounded(&open("x.npy", file, &shifted(format)).unwrap());
    assert_eq!(
        read(&pictures, channels_first(&[3, 2, 2])),
        [0, 3, 6, 9, 101, 104, 107, 110, 202, 205, 208, 211]
    );
    assert_eq!(
        read(&pictures, channels_last(&[2, 2, 3])),
        [0, 101, 202, 3, 104, 205, 6, 107, 208, 9, 110, 211]
    );
    assert_eq!(
        read(&planes, channels_first(&[3, 2, 2])),
        [0, 1, 2, 3, 104, 105, 106, 107, 208, 209, 210, 211]
    );
}

#[test]
fn pixels_fill_a_flat_input() {
    for shape in ["2,8,8,1", "2,8,8", "2,64"] {
        let data = open("x.npy", &npy("|u1", shape, &counting(128)), &channels_first(&[64, 1])).unwrap();
        assert_eq!((data.len(), rounded(&data)), (2, (0..128).collect()));
        assert!(data.is_pixels());
    }
    let data = open("x.npy", &npy("|u1", "8,8,3", &counting(192)), &channels_first(&[192])).unwrap();
    assert_eq!(rounded(&data)[63..65], [189, 1]);
    assert_notes(&data, &["one colour after another"]);
}

#[test]
fn integers_that_may_be_misunderstood_get_a_note() {
    let wide = open("x.npy", &npy_bytes_i64(&[2, 2], &[9; 4]), &channels_first(&[1, 2, 2])).unwrap();
    assert_notes(&wide, &["int64 values are taken as they are"]);
    let narrow = open("x.npy", &npy("|u1", "5,", &[9; 5]), &channels_first(&[5])).unwrap();
    assert_notes(&narrow, &["taken as pixels"]);
}

#[test]
fn inputs_are_recognized_as_pictures() {
    let picture = |channels, height, width| Some(Picture { channels, height, width });
    assert_eq!(channels_first(&[3, 48, 192]).picture(), picture(3, 48, 192));
    assert_eq!(channels_last(&[49, 10, 1]).picture(), picture(1, 49, 10));
    assert_eq!(channels_first(&[32, 32, 3]).picture(), picture(3, 32, 32));
    for dims in [&[784, 1][..], &[784], &[28, 28], &[1, 1, 784]] {
        assert_eq!(channels_first(dims).picture(), picture(1, 28, 28));
    }
    for dims in [&[][..], &[16], &[128, 9], &[64, 7, 7], &[3, 4, 8, 8]] {
        assert_eq!(channels_first(dims).picture(), None);
    }
}

#[test]
fn normalization_is_checked() {
    let with = |mean: &[f32], std: &[f32]| InputFormat {
        mean: mean.to_vec(),
        std: std.to_vec(),
        ..channels_first(&[3, 4, 4])
    };
    assert_eq!(with(&[0.5], &[0.5, 0.25, 1.0]).pixel_range(), (-2.0, 2.0));
    assert_fails(with(&[0.0, 0.0], &[1.0]).check(), &["--mean has 2 values", "3 channel"]);
    assert_fails(with(&[0.0], &[]).check(), &["--std has 0 values"]);
    assert_fails(with(&[f32::NAN], &[1.0]).check(), &["--mean must be finite"]);
    assert_fails(with(&[0.0], &[0.0]).check(), &["--std must be above 0"]);
    assert_fails(with(&[0.0], &[1e-45]).check(), &["map pixels to"]);
}

#[test]
fn a_wrong_layout_or_shape_shows_both_shapes_and_a_remedy() {
    let zeros = |dims: &[usize]| npy_bytes_f32(dims, &vec![0.0; dims.iter().product()]);
    let model = channels_first(&[3, 4, 5]);
    assert_fails(
        open("x.npy", &zeros(&[2, 4, 5, 3]), &model),
        &["Nx3x4x5", "2x4x5x3", "(x, -1, -3)", "uint8"],
    );
    assert_fails(open("x.npy", &zeros(&[2, 3, 4, 5]), &channels_last(&[4, 5, 3])), &["(x, -3, -1)"]);
    assert_fails(open("x.npy", &zeros(&[2, 60]), &model), &["reshape"]);
    assert_fails(open("x.npy", &zeros(&[2, 7, 9]), &channels_first(&[9, 7])), &["swapaxes"]);
    assert_fails(open("x.npy", &npy("|u1", "1,2,2,3", &[0; 12]), &model), &["Nx4x5x3", "picture files"]);
}

#[test]
fn values_that_are_not_finite_are_located() {
    let model = channels_first(&[2]);
    let nan = npy_bytes_f32(&[2, 2], &[0.0, 0.0, 0.0, f32::NAN]);
    assert_fails(open("x.npy", &nan, &model), &["element 1 of row 1 is NaN"]);
    let huge = npy("<f8", "2,", &[1e300f64.to_le_bytes(), [0; 8]].concat());
    assert_fails(open("x.npy", &huge, &model), &["1e300"]);
    assert_fails(open("x.npy", &npy("<f2", "2,", &[0, 0, 0, 0xfc]), &model), &["-inf"]);
}

#[test]
fn bad_files_are_named_for_what_they_are() {
    let good = npy_bytes_f32(&[3], &[1.0; 3]);
    let archive = zip(&[("x.npy", &good)]);
    let cases: [(&[u8], &str); 17] = [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        (b"\x80\x04\x95pickled", "pickle"),
        (b"1,2,3\n", "starts with \"1,2,3\\n\""),
        (&good[..20], "truncated"),
        (&good[..good.len() - 1], "needs 12 bytes and only 11"),
        (&good.repeat(2), "several arrays"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff", "claims 4294967295 bytes"),
        (&npy("|O", "3,", b""), "pickled Python objects"),
        (&npy("<c8", "3,", &[0; 24]), "astype"),
        (&npy("<f4", "0,3", b""), "empty"),
        (&npy("<f4", "-1,3", b""), "header is corrupt"),
        (&npy("<f4", "9999999999,9999999999,3", b""), "limit of 4000 MB"),
        (&archive[..archive.len() - 30], "truncated"),
        (&zip(&[("model/data.pkl", b"")]), "PyTorch checkpoint"),
        (&zip(&[("cat.png", b"")]), "unpack"),
        (&zip(&[("images.npy", &good), ("labels.npy", &good)]), "found `images`, `labels`"),
    ];
    for (bytes, expected) in cases {
        assert_fails(open("x.npy", bytes, &channels_first(&[3])), &["x.npy", expected]);
    }
}

#[test]
fn an_archive_is_unpacked_no_further_than_its_array_goes() {
    let model = channels_first(&[3]);
    let padded = npy("<f4", "3,", &vec![0; 1 << 20]);
    assert_fails(open("d.npz", &zip(&[("x.npy", &padded)]), &model), &["more bytes follow"]);
    let hollow = npy("<f4", "300000000,3", &[0; 12]);
    assert_fails(open("d.npz", &zip(&[("x.npy", &hollow)]), &model), &["only 12 are there"]);
}

#[test]
fn an_archive_needs_no_names_for_one_array() {
    let (x, model) = (npy_bytes_f32(&[3], &[1.0, 2.0, 3.0]), channels_first(&[3]));
    let lone = open("d.npz", &zip(&[("arr_0.npy", &x)]), &model).unwrap();
    assert_eq!((rounded(&lone), lone.labels()), (vec![1, 2, 3], None));
    let extra = open("d.npz", &zip(&[("X.npy", &x), ("labels.npy", &x)]), &model).unwrap();
    assert_notes(&extra, &["labels must be named `y`"]);
}

#[test]
fn labels_may_be_indices_a_column_or_one_hot() {
    for y in [
        npy_bytes_i64(&[2], &[2, 0]),
        npy_bytes_f32(&[2, 1], &[2.0, 0.0]),
        npy("|u1", "1,2", &[2, 0]),
        npy("|b1", "2,3", &[0, 0, 1, 1, 0, 0]),
    ] {
        assert_eq!(with_labels(&y).unwrap().labels(), Some(&[2, 0][..]));
    }
}

#[test]
fn other_targets_give_no_labels() {
    for y in [npy_bytes_f32(&[2], &[0.5, 1.0]), npy_bytes_i64(&[2], &[-1, 1]), npy("|u1", "2,2", &[1; 4])] {
        let data = with_labels(&y).unwrap();
        assert_eq!(data.labels(), None);
        assert_notes(&data, &["without labels"]);
    }
    assert_fails(with_labels(&npy_bytes_i64(&[3], &[0; 3])), &["2 row(s)", "shape 3"]);
}

#[test]
fn onnx_tensors_are_read_from_raw_and_typed_fields() {
    let model = channels_first(&[2]);
    let floats = [1f32.to_le_bytes(), 2f32.to_le_bytes()].concat();
    let doubles = [1f64.to_le_bytes(), 2f64.to_le_bytes()].concat();
    let bfloats = [0x80, 0x3f, 0x00, 0x40];
    let cases: [(u8, u8, &[u8]); 7] = [
        (1, 9, &floats),
        (1, 4, &floats),
        (11, 10, &doubles),
        (16, 9, &bfloats),
        (5, 5, &[1, 2]),
        (7, 7, &[1, 2]),
        (12, 11, &[1, 2]),
    ];
    for (data_type, field, payload) in cases {
        let data = open("input_0.PB", &tensor_proto(&[1, 2], data_type, field, payload), &model).unwrap();
        assert_eq!(data.row(0).unwrap(), [1.0, 2.0]);
    }
    assert_fails(open("x.pb", &tensor_proto(&[3, 2], 1, 9, &floats), &model), &["needs 24 bytes"]);
    assert_fails(open("x.pb", &tensor_proto(&[2], 8, 6, b"ab"), &model), &["data type is 8"]);
}

#[test]
fn written_arrays_have_an_aligned_numpy_header() {
    let bytes = npy_bytes_i64(&[2], &[1, -1]);
    let (header, payload) = bytes.split_at(128);
    assert!(
        header.starts_with(
            b"\x93NUMPY\x01\x00\x76\x00{'descr': '<i8', 'fortran_order': False, 'shape': (2,), }"
        )
    );
    assert!(header.ends_with(b" \n"));
    assert_eq!(payload, [1i64.to_le_bytes(), [0xff; 8]].concat());
}
