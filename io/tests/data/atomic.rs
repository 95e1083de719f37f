use crate::support::{assert_fails, grey, png, put};
use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use tempfile::TempDir;
use ufo_io::atomic::{Access, Backup, check_writable, write, write_all, write_all_with_backup};
use ufo_io::sources::Sources;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

fn count_entries(folder: &TempDir) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn files_are_replaced_with_the_access_asked_for() {
    let folder = TempDir::new().unwrap();
    let (plan, weights) = (folder.path().join("plan"), put(&folder, "weights", b"old"));
    let by_umask = mode(&weights);
    write_all(&[(&plan, b"public", Access::Public), (&weights, b"secret", Access::Private)]).unwrap();
    assert_eq!((fs::read(&plan).unwrap(), mode(&plan)), (b"public".to_vec(), by_umask));
    assert_eq!((fs::read(&weights).unwrap(), mode(&weights)), (b"secret".to_vec(), 0o600));
    assert_eq!(count_entries(&folder), 2);
}

#[test]
fn a_failure_leaves_earlier_files_whole() {
    let folder = TempDir::new().unwrap();
    let plan = put(&folder, "plan", b"old");
    let absent = folder.path().join("absent/weights");
    for (second, cause) in [(&absent, "does not exist"), (&folder.path().join("./plan"), "two outputs")] {
        assert_fails(write_all(&[(&plan, b"new", Access::Public), (second, b"", Access::Public)]), &[cause]);
        assert_eq!((fs::read(&plan).unwrap(), count_entries(&folder)), (b"old".to_vec(), 1));
    }
}

#[test]
fn a_failure_at_the_last_rename_puts_the_others_back() {
    let folder = TempDir::new().unwrap();
    let (weights, [new, pipe, plan, at]) = (
        put(&folder, "weights", b"old"),
        ["new", "pipe", "plan", "kept"].map(|name| folder.path().join(name)),
    );
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    // More than a pipe holds, so the writer waits between staging its files and naming them.
    let plenty = vec![0; 4 << 20];
    let files = [&weights, &new, &plan, &pipe].map(|path| (&**path, &plenty[..], Access::Public));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_all_with_backup(&files, Some(Backup { of: &weights, at: &at })));
        let mut reader = File::open(&pipe).unwrap();
        fs::create_dir(&plan).unwrap();
        std::io::copy(&mut reader, &mut std::io::sink()).unwrap();
        assert_fails(writer.join().unwrap(), &["cannot write", "plan"]);
    });
    assert_eq!((fs::read(&weights).unwrap(), count_entries(&folder)), (b"old".to_vec(), 3));
}

#[test]
fn an_input_is_known_under_every_name() {
    let folder = TempDir::new().unwrap();
    let picture = png(grey(1, 1, |_, _| 0));
    let (input, other) = (put(&folder, "x.npy", b"data"), put(&folder, "other.png", &picture));
    let (beside, inside) =
        (put(&folder, "pictures/y.npy", b"answers"), put(&folder, "pictures/cats/a.png", &picture));
    let [soft, hard, roundabout] = ["soft", "hard", "pictures/../x.npy"].map(|name| folder.path().join(name));
    symlink("x.npy", &soft).unwrap();
    fs::hard_link(&input, &hard).unwrap();
    let sources = Sources::new([&soft, &folder.path().join("pictures")]);
    for output in [&input, &soft, &hard, &roundabout, &inside] {
        assert_fails(sources.ensure_spared([output]), &["would destroy the input"]);
    }
    sources.ensure_spared([other, beside, folder.path().join("absent")]).unwrap();
}

#[test]
fn links_survive() {
    let folder = TempDir::new().unwrap();
    let link = folder.path().join("link");
    symlink("real", &link).unwrap();
    write(&link, b"new").unwrap();
    assert!(link.is_symlink());
    assert_eq!(fs::read(folder.path().join("real")).unwrap(), b"new");
}

#[test]
fn a_descriptor_is_written_to_and_not_replaced() {
    let folder = TempDir::new().unwrap();
    let log = put(&folder, "log", b"first ");
    let held = File::options().append(true).open(&log).unwrap();
    write(Path::new(&format!("/dev/fd/{}", held.as_raw_fd())), b"second").unwrap();
    assert_eq!(fs::read(&log).unwrap(), b"first second");
}

#[test]
fn a_named_pipe_is_written_to_and_not_replaced() {
    let folder = TempDir::new().unwrap();
    let pipe = folder.path().join("pipe");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    check_writable(&pipe).unwrap();
    let source = pipe.clone();
    let reader = std::thread::spawn(move || fs::read(source).unwrap());
    write(&pipe, b"through").unwrap();
    assert!(!pipe.is_file());
    assert_eq!(reader.join().unwrap(), b"through");
}

#[test]
fn checking_names_the_obstacle_and_leaves_nothing() {
    let folder = TempDir::new().unwrap();
    check_writable(&folder.path().join("plan")).unwrap();
    assert_eq!(count_entries(&folder), 0);
    fs::set_permissions(put(&folder, "locked", b""), Permissions::from_mode(0o444)).unwrap();
    symlink("loop", folder.path().join("loop")).unwrap();
    for (name, cause) in [
        ("", "folder"),
        ("new/", "folder"),
        ("a/b", "create it"),
        ("locked", "read-only"),
        ("loop", "form a loop"),
    ] {
        assert_fails(check_writable(&folder.path().join(name)), &["cannot write", cause]);
    }
}
