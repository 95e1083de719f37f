use crate::support::{assert_fails, put};
use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use tempfile::TempDir;
use ufo_io::atomic::{Access, check_writable, write, write_all};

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
