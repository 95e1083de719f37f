//! The two programs, as users and their scripts call them.

use crate::harness::{Folder, bundled};
use crate::support::{INPUT, Model};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::Duration;

pub const FIXED: &str = "ufoc digits.onnx --calib digits_calibration.npz --weight-bits 5 --act-bits 6";

#[test]
fn a_model_compiles_with_no_options_and_classifies_privately() {
    let folder = Folder::new();
    folder.succeed("ufoc digits.onnx -o plan.bin");
    assert_eq!(std::fs::metadata(folder.path("plan.weights")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(folder.succeed("ufo-run plan.bin --input seven.png").starts_with("seven.png: class 7 "));
    assert!(folder.succeed("ufo-run plan.bin").starts_with("random input: class "));
}

#[test]
fn outputs_stats_dumps_and_tables_are_as_documented() {
    let folder = Folder::new();
    let mut printed =
        folder.succeed(&format!("{FIXED} --labels digits_labels.txt --emit-ir ir --report report.json"));
    let pictures = bundled("digits");
    printed += &folder.succeed(&format!(
        "ufo-run plan.bin --input {} --output secure.npy --stats stats.json",
        pictures.display()
    ));
    printed += &folder
        .succeed(&format!("ufo-run plan.bin --clear --input {} --output clear.npy", pictures.display()));
    assert_eq!(folder.read("secure.npy"), folder.read("clear.npy"));
    assert!(printed.contains(": seven (") && printed.contains("top-1: 100.00%"), "{printed}");

    let stats = folder.json("stats.json");
    assert_eq!(stats["bytes"], stats["predicted_bytes"]);
    assert_eq!(stats["bytes"]["setup"], folder.json("report.json")["predicted_bytes"]["setup"]);
    assert!(stats["inferences"].as_u64() > Some(10) && stats["seconds"]["total"].as_f64() > Some(0.0));
    assert!(
        stats["online_rounds"].as_u64() > Some(0) && stats["layers"][0]["bytes"]["total"].as_u64() > Some(0)
    );

    let inspected = folder.succeed("ufoc inspect plan.bin");
    assert!(
        inspected.contains("needs the whole range") && inspected.contains("bits: 8 operand + 8 weight + ")
    );
    let rows = printed
        .lines()
        .skip_while(|line| !line.starts_with("value"))
        .skip(1)
        .take_while(|line| !line.is_empty());
    let mut megabytes: Vec<f64> =
        rows.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
    let total = megabytes.pop().unwrap();
    assert!((megabytes.iter().sum::<f64>() - total).abs() < 0.01, "{printed}");
    assert!(
        (folder.json("report.json")["predicted_bytes"]["total"].as_f64().unwrap() / 1e6 - total).abs()
            < 0.001
    );
    for dump in ["0-quantized", "1-plain", "2-residual", "3-fuse", "4-msb", "5-flag"] {
        let program: ufo_ir::program::Program =
            String::from_utf8(folder.read(&format!("ir/{dump}.ir"))).unwrap().parse().unwrap();
        ufo_ir::verify::program(&program).unwrap();
        assert!(dump != "5-flag" || program == inspected.parse().unwrap());
    }
    let evaluated = folder.succeed("ufoc eval plan.bin --model digits.onnx --data digits_calibration.npz");
    let errors: Vec<f32> = evaluated
        .lines()
        .filter(|line| line.starts_with('%'))
        .map(|line| line.split_whitespace().rev().nth(1).unwrap().parse().unwrap())
        .collect();
    assert!(errors.len() > 3 && errors.iter().all(|error| (0.1..25.0).contains(error)), "{evaluated}");
    printed += &[evaluated, folder.succeed("ufoc --help"), folder.succeed("ufo-run --help")].concat();
    assert_eq!(printed.lines().find(|line| line.chars().count() > 100), None);
}

#[test]
fn both_programs_tell_their_version_and_complete_their_options() {
    let folder = Folder::new();
    for (program, typed, completed) in
        [("ufoc", "--weight-b", "--weight-bits"), ("ufo-run", "--fi", "--fingerprint")]
    {
        assert_eq!(
            folder.succeed(&format!("{program} --version")),
            format!("{program} {}\n", env!("CARGO_PKG_VERSION"))
        );
        for shell in ["zsh", "fish", "powershell"] {
            assert!(folder.succeed(&format!("{program} --completions {shell}")).contains(&completed[2..]));
        }
        let script = format!(
            "{}\nCOMP_WORDS=({program} {typed}); COMP_CWORD=1\n\
 $(complete -p {program} | sed 's/.*-F //') {typed} {program}; echo $COMPREPLY",
            folder.succeed(&format!("{program} --completions bash"))
        );
        let output = Command::new("bash").args(["-c", &script]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap().trim(), completed);
    }
}

#[test]
fn a_signal_waits_for_the_files_and_leaves_no_temporary_one() {
    let folder = Folder::new();
    // Writing to a pipe blocks, which holds the program between making its files and naming them.
    assert!(Command::new("mkfifo").arg(folder.path("plan.bin")).status().unwrap().success());
    let temporary = || {
        let names = std::fs::read_dir(folder.path("")).unwrap().map(|entry| entry.unwrap());
        names
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(".ufo-"))
            .any(|entry| entry.metadata().is_ok_and(|file| file.len() > 0))
    };
    let mut compiler = folder.command(FIXED).spawn().unwrap();
    while !temporary() {
        assert_eq!(compiler.try_wait().unwrap(), None);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(Command::new("sh").args(["-c", &format!("kill {}", compiler.id())]).status().unwrap().success());
    // Opened for both directions, a pipe waits for no one.
    let _pipe = std::fs::File::options().read(true).write(true).open(folder.path("plan.bin")).unwrap();
    assert_eq!(compiler.wait().unwrap().signal(), Some(15));
    assert!(!temporary() && folder.path("plan.weights").exists());
}

#[test]
fn the_same_inputs_give_the_same_files_and_weights_fit_one_plan() {
    let folder = Folder::new();
    folder.succeed(&format!("{FIXED} -o a.bin"));
    folder.succeed(&format!("{FIXED} -o b.bin"));
    assert!(
        folder.read("a.bin") == folder.read("b.bin") && folder.read("a.weights") == folder.read("b.weights")
    );
    folder.succeed(&format!("{FIXED} -o label.bin --reveal label"));
    std::fs::remove_file(folder.path("b.weights")).unwrap();
    assert!(folder.fail(1, "ufo-run b.bin").contains("beside the plan"));
    assert!(folder.fail(1, "ufo-run a.bin --weights label.weights").contains("another plan"));
    assert!(
        folder
            .succeed("ufo-run label.bin --input seven.png --output y.npy")
            .starts_with("seven.png: class 7\n")
    );
    assert!(folder.read("y.npy").ends_with(&7i64.to_le_bytes()));
}

#[test]
fn wrong_calls_and_bad_files_are_told_apart_and_write_nothing() {
    let folder = Folder::new();
    std::fs::write(folder.path("two.txt"), "cat\ndog\n").unwrap();
    for (status, line, remedy) in [
        (2, "ufoc", "MODEL.onnx"),
        (2, "ufoc digits.onnx --weight-bits 1", "2..=12"),
        (2, "ufoc digits.onnx --budget 60", "60MB"),
        (2, "ufoc digits.onnx --max-drop 1", "--calib"),
        (2, "ufoc digits.onnx --network fast", "MBIT,RTT_MS"),
        (2, "ufoc digits.onnx --input-range 1,-1", "the lower first"),
        (2, "ufoc digits.onnx --disable everything", "winograd"),
        (2, "ufoc digits.onnx --report report.txt", ".html"),
        (2, "ufoc digits.onnx --mean 0.4, 0.5", "without spaces"),
        (2, "ufoc digits.onnx --mean [0.4]", "such as .485"),
        (2, "ufoc digits.onnx --std 0", "above 0"),
        (1, "ufoc absent.onnx", "absent.onnx"),
        (1, "ufoc seven.png", "seven.png"),
        (1, "ufoc digits.onnx --mean 1,2,3", "mean"),
        (1, "ufoc digits.onnx --labels two.txt", "10 classes"),
        (1, "ufoc digits.onnx -o absent/plan.bin", "absent"),
        (1, "ufoc inspect digits.onnx", "not a UFO plan"),
        (1, "ufo-run digits.onnx", "not a UFO plan"),
    ] {
        let message = folder.fail(status, line);
        assert!(message.contains(remedy), "{line}: {message}");
        assert!(!folder.path("plan.bin").exists() && !folder.path("plan.weights").exists());
    }
}

#[test]
fn no_output_replaces_an_input() {
    let folder = Folder::new();
    folder.succeed(FIXED);
    std::os::unix::fs::symlink("digits.onnx", folder.path("link.json")).unwrap();
    std::fs::copy(folder.path("digits.onnx"), folder.path("model.weights")).unwrap();
    for (line, input) in [
        ("ufoc digits.onnx -o ./digits.onnx", "digits.onnx"),
        ("ufoc digits.onnx --report link.json", "digits.onnx"),
        ("ufoc model.weights -o model.bin", "model.weights"),
        ("ufoc digits.onnx --calib seven.png -o seven.png", "seven.png"),
        ("ufoc digits.onnx --labels digits_labels.txt -o digits_labels.txt", "digits_labels.txt"),
        ("ufo-run plan.bin --stats plan.bin", "plan.bin"),
        ("ufo-run plan.bin --output plan.weights", "plan.weights"),
        ("ufo-run plan.bin --input seven.png --stats ./seven.png", "seven.png"),
        ("ufo-run plan.bin --input . --stats seven.png", "seven.png"),
        (
            "ufo-run plan.bin --clear --input digits_calibration.npz --output digits_calibration.npz",
            "digits_calibration.npz",
        ),
    ] {
        let before = folder.read(input);
        assert!(folder.fail(1, line).contains("would destroy the input"), "{line}");
        assert!(folder.read(input) == before, "{line}");
    }
    assert!(folder.fail(1, "ufoc digits.onnx -o both.json --report both.json").contains("two outputs"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_stderr_changes_no_exit_status() {
    let folder = Folder::new();
    for (line, status) in [("ufoc digits.onnx", 0), ("ufoc absent.onnx", 1), ("ufo-run absent.bin", 1)] {
        let full = std::fs::File::create("/dev/full").unwrap();
        assert_eq!(folder.command(line).stderr(full).output().unwrap().status.code(), Some(status), "{line}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn small_files_that_need_much_memory_are_refused_under_a_cap() {
    let folder = Folder::new();
    folder.succeed("ufoc digits.onnx");
    let mut model = Model::new(&[1, 1, 2, 2]);
    let weights = model.weights(&[1, 1, 2, 2], 4);
    let y = model.node("ConvTranspose", &[INPUT, &weights]).ints("strides", &[10_000; 2]).add();
    std::fs::write(folder.path("stride.onnx"), model.output(&y).bytes()).unwrap();
    // The header and the palette of a BMP with one bit for each of 11,000 x 11,000 pixels.
    let header =
        [0u32, 0, 62, 40, 11_000, 11_000, 0x0001_0001, 0, 0, 0, 0, 2, 0, 0, 0xff].map(u32::to_le_bytes);
    std::fs::write(folder.path("huge.bmp"), [&b"BM"[..], header.as_flattened()].concat()).unwrap();
    for line in ["ufoc stride.onnx -o other.bin", "ufo-run plan.bin --clear --threads 1 --input huge.bmp"] {
        let (call, mut capped) = (folder.command(line), Command::new("sh"));
        capped
            .args(["-c", "ulimit -v 350000; exec \"$@\"", "sh"])
            .arg(call.get_program())
            .args(call.get_args());
        let output = capped.current_dir(folder.path("")).env("RAYON_NUM_THREADS", "1").output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && error.contains("MB of memory"), "{line}: {error}");
    }
}

#[test]
fn a_plan_whose_replacement_was_cut_short_still_runs() {
    let folder = Folder::new();
    folder.succeed("ufoc digits.onnx --weight-bits 5");
    let before = folder.succeed("ufo-run plan.bin --clear --input seven.png");
    // The files as they lie between the two renames.
    folder.succeed("ufoc digits.onnx --weight-bits 6 -o next.bin");
    for (from, to) in [("plan.weights", "plan.bin.weights.previous"), ("next.weights", "plan.weights")] {
        std::fs::rename(folder.path(from), folder.path(to)).unwrap();
    }
    assert_eq!(folder.succeed("ufo-run plan.bin --clear --input seven.png"), before);
    folder.succeed("ufoc digits.onnx --weight-bits 6");
    folder.succeed("ufo-run plan.bin --clear --input seven.png");
    assert!(!folder.path("plan.bin.weights.previous").exists());
}

#[test]
fn the_pictures_before_a_damaged_one_are_answered() {
    let folder = Folder::new();
    folder.succeed(FIXED);
    std::fs::create_dir(folder.path("many")).unwrap();
    let seven = folder.read("seven.png");
    (0..11).for_each(|index| std::fs::write(folder.path(&format!("many/{index:02}.png")), &seven).unwrap());
    folder.succeed("ufo-run plan.bin --clear --input many --output whole.npy");
    std::fs::write(folder.path("many/last.png"), &seven[..seven.len() - 40]).unwrap();
    for mode in ["--clear", "--stats stats.json"] {
        let output = folder.call(&format!("ufo-run plan.bin --input many --output y.npy {mode}"));
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            error.contains("only the first 11 inputs were answered: cannot read many/last.png"),
            "{error}"
        );
        assert!(output.status.code() == Some(1) && output.stdout.starts_with(b"00.png: class 7"));
        assert_eq!(folder.read("y.npy"), folder.read("whole.npy"));
        std::fs::remove_file(folder.path("y.npy")).unwrap();
    }
    // The server was told of as many inputs as it got.
    assert_eq!(folder.json("stats.json")["bytes"], folder.json("stats.json")["predicted_bytes"]);
}

#[test]
fn no_compilation_destroys_the_weights_of_another_plan() {
    let folder = Folder::new();
    let compile =
        |bits: u32, name: &str| folder.succeed(&format!("ufoc digits.onnx --weight-bits {bits} -o {name}"));
    assert!(compile(5, "v1.0").contains(" v1.weights ") && compile(6, "v1.1").contains(" v1.1.weights "));
    assert!(compile(7, "v1.1").contains(" v1.1.weights ") && compile(8, "v1.0").contains(" v1.weights "));
    ["v1.0", "v1.1"].iter().for_each(|name| drop(folder.succeed(&format!("ufo-run {name} --clear"))));

    std::fs::rename(folder.path("v1.0"), folder.path("shipped.bin")).unwrap();
    assert!(compile(4, "v1.0").contains(" v1.weights "));
    folder.succeed("ufo-run shipped.bin --clear --weights v1.weights.old1");
    assert_eq!(
        std::fs::metadata(folder.path("v1.weights.old1")).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn subfolders_name_the_classes_even_when_they_count_from_one() {
    let folder = Folder::new();
    let copy = |name: &str, subfolder: &dyn Fn(usize) -> String| {
        for digit in 0..10 {
            let to = folder.path(name).join(subfolder(digit));
            std::fs::create_dir_all(&to).unwrap();
            for picture in std::fs::read_dir(bundled(&format!("digits/{digit}"))).unwrap().flatten() {
                std::fs::copy(picture.path(), to.join(picture.file_name())).unwrap();
            }
        }
    };
    copy("numbered", &|digit| (digit + 1).to_string());
    copy("named", &|digit| format!("digit_{digit}"));
    for (name, seven) in [("numbered", "8"), ("named", "digit_7")] {
        folder.succeed(&format!("ufoc digits.onnx --calib {name}"));
        assert!(
            folder
                .succeed("ufo-run plan.bin --clear --input seven.png")
                .starts_with(&format!("seven.png: {seven} ("))
        );
        assert!(
            folder.succeed(&format!("ufo-run plan.bin --clear --input {name}")).contains("top-1: 100.00%")
        );
    }
    (2..=10).for_each(|class| std::fs::remove_dir_all(folder.path(&format!("numbered/{class}"))).unwrap());
    assert!(folder.remarks("ufoc digits.onnx --calib numbered").contains("all of one class"));
}
