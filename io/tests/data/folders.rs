use crate::support::*;
use tempfile::TempDir;
use ufo_io::data::Dataset;

/// A folder in which the `n`th of `files` is a picture of shade `n`.
fn folder_of(files: &[&str]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (shade, name) in files.iter().enumerate() {
        put(&folder, name, &png(grey(1, 1, |_, _| shade as u8)));
    }
    folder
}

fn open_folder(folder: &TempDir) -> anyhow::Result<Dataset> {
    Dataset::read(&folder.path().into(), &channels_first(&[1, 1, 1]))
}

fn with_names(files: &[&str], names: &[&str]) -> Dataset {
    let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
    open_folder(&folder_of(files)).unwrap().with_classes(None, &names)
}

#[test]
fn pictures_come_in_sorted_order_and_strays_are_skipped() {
    let folder = folder_of(&["b.PNG", "a.JPEG", "notes.txt", "._a.png", "__MACOSX/a.png", "c.png"]);
    let data = open_folder(&folder).unwrap();
    assert_eq!((rounded(&data), data.labels(), data.name(1)), (vec![1, 0, 5], None, "b.PNG".into()));
    assert_notes(&data, &["skipped 1 item(s) with no PNG, JPEG, TIFF, BMP or WebP picture: notes.txt"]);
}

#[test]
fn numbered_subfolders_are_class_indices() {
    let data = with_names(&["10/a.png", "10/b.png", "2/a.png", "007/images/a.png"], &[]);
    assert_eq!(data.labels(), Some(&[7, 10, 10, 2][..]));
    assert_notes(&data, &[]);
}

#[test]
fn subfolders_match_class_names_before_numbers() {
    let data = with_names(&["Sea_Lion/a.png", "cat/a.png"], &["dog", "cat", "sea lion"]);
    assert_eq!(data.labels(), Some(&[2, 1][..]));
    assert_notes(&data, &[]);
    assert_eq!(with_names(&["1/a.png", "2/a.png"], &["1", "2", "3"]).labels(), Some(&[0, 1][..]));
}

#[test]
fn unknown_subfolders_are_taken_in_sorted_order() {
    for names in [&[][..], &["Hund", "Katze"]] {
        let data = with_names(&["dog/a.png", "cat/a.png"], names);
        assert_eq!(data.labels(), Some(&[0, 1][..]));
        assert_notes(&data, &["cat = 0, dog = 1"]);
    }
}

#[test]
fn doubtful_subfolders_give_no_labels() {
    let cases: [(&[&str], &[&str], &str); 7] = [
        (&["cat/a.png", "dgo/a.png"], &["dog", "cat"], "subfolders dgo are not among"),
        (&["a/a.png", "b/a.png"], &["x", "y", "z"], "are not among"),
        (&["1/a.png", "3/a.png"], &["x", "y"], "are not among"),
        (&["crane/a.png", "cat/a.png"], &["crane", "cat", "crane"], "subfolders crane"),
        (&["0/a.png", "loose.png"], &[], "`loose.png` is outside the class subfolders"),
        (&["test/0/a.png", "test/1/a.png"], &[], "`test` has pictures in several folders"),
        (&["images/a.png", "images/b.png"], &[], "the only subfolder"),
    ];
    for (files, names, reason) in cases {
        let data = with_names(files, names);
        assert_eq!((data.len(), data.labels()), (2, None));
        assert_notes(&data, &[reason]);
    }
}

#[test]
fn a_folder_without_pictures_is_refused() {
    assert_fails(open_folder(&folder_of(&[])), &["empty"]);
    assert_fails(open_folder(&folder_of(&["x.npy"])), &["only x.npy", "name its file"]);
}

#[test]
fn a_damaged_picture_is_named_on_opening_and_on_reading() {
    let folder = folder_of(&["a.png", "b.png"]);
    let data = open_folder(&folder).unwrap();
    put(&folder, "b.png", b"version https://git-lfs.github.com/spec/v1\n");
    assert_fails(data.row(1), &["b.png", "Git LFS"]);
    assert_fails(open_folder(&folder), &["b.png", "Git LFS"]);
}

#[cfg(unix)]
#[test]
fn a_link_back_into_the_folder_is_skipped() {
    let folder = folder_of(&["0/a.png"]);
    std::os::unix::fs::symlink(folder.path(), folder.path().join("0/again")).unwrap();
    let data = open_folder(&folder).unwrap();
    assert_eq!(data.labels(), Some(&[0][..]));
    assert_notes(&data, &["0/again"]);
}

#[test]
fn threads_can_share_a_dataset() {
    let folder = folder_of(&["a.png", "b.png"]);
    let data = std::sync::Arc::new(open_folder(&folder).unwrap());
    assert_eq!(std::thread::spawn(move || rounded(&data)).join().unwrap(), [0, 1]);
}

#[test]
fn listed_files_keep_their_order() {
    let (folder, format) = (TempDir::new().unwrap(), channels_first(&[1, 1, 1]));
    let [b, a] = [("1/b.png", 2), ("0/a.png", 1)]
        .map(|(name, shade)| put(&folder, name, &png(grey(1, 1, |_, _| shade))));
    let array = put(&folder, "rows.npy", &npy("|u1", "2, 1", &[7, 8]));
    let read = |paths: &[&std::path::PathBuf]| {
        Dataset::read(&ufo_io::data::Data::Paths(paths.iter().copied().cloned().collect()), &format)
    };
    let pictures = read(&[&b, &a]).unwrap().with_classes(Some(2), &[]);
    assert_eq!((rounded(&pictures), pictures.labels()), (vec![2, 1], None));
    assert_eq!(rounded(&read(&[&array, &a, &array]).unwrap()), [7, 8, 1, 7, 8]);
    assert_fails(read(&[&a, &folder.path().join("absent.png")]), &["absent.png"]);
    assert_fails(read(&[&folder.path().join("0")]), &["one folder alone"]);
}
