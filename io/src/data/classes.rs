//! The class of each row, from an array `y` or from the names of subfolders.

use super::array::Array;
use super::show_some;
use crate::shape::show_dims;
use anyhow::{Result, ensure};
use std::collections::HashMap;
use std::path::{Path, PathBuf};

#[derive(Clone, Default)]
pub struct Classes {
    pub labels: Option<Vec<usize>>,
    pub note: Option<String>,
    /// Those that the subfolders give the classes, or none.
    pub names: Vec<String>,
}

impl Classes {
    /// From class indices or one-hot rows. Other targets, as in regression, give no labels.
    pub fn of_array(y: &Array, rows: usize) -> Result<Self> {
        let long_axes = y.dims.iter().filter(|&&dim| dim != 1).count();
        ensure!(
            y.dims.first() == Some(&rows) || y.volume() == rows && long_axes <= 1 || is_lone_row(y, rows),
            "`x` has {rows} row(s), but `y` has shape {}; give one label per row",
            show_dims(&y.dims)
        );
        let labels = (0..rows).map(|row| class_of_row(y, row, y.volume() / rows));
        Ok(match labels.collect::<Option<Vec<_>>>().filter(|_| long_axes <= 2) {
            Some(labels) => Self::labelled(labels),
            None => Self::unlabelled("`y` holds neither class indices from 0 nor one-hot rows"),
        })
    }

    /// From a table's cells: the classes' `names` if they are known, or else indices.
    pub fn of_cells(cells: &[String], names: &[String]) -> Self {
        let index = NameIndex::new(names);
        let whole = |cell: &str| {
            cell.parse::<f64>().ok().filter(|x| x.fract() == 0.0 && x.abs() < 1e15).map(|x| x as i64)
        };
        let named = |cell: &String| index.find(cell).or_else(|| index.find(&whole(cell)?.to_string()));
        let numbered = |cell: &String| usize::try_from(whole(cell)?).ok();
        let by_name: Option<_> = cells.iter().map(named).collect();
        match by_name.or_else(|| cells.iter().map(numbered).collect()) {
            Some(labels) => Self::labelled(labels),
            None => Self::unlabelled("the column `label` holds neither the classes' names nor their indices"),
        }
    }

    /// From the subfolders of sorted relative paths. `count` and `names` are the model's classes, if known.
    pub fn of_files(files: &[PathBuf], count: Option<usize>, names: &[String]) -> Self {
        let groups: Vec<_> = files.chunk_by(|a, b| a.parent() == b.parent()).collect();
        let folders: Vec<String> = groups.iter().filter_map(|group| top_folder(&group[0])).collect();
        if folders.is_empty() {
            return Self::default();
        }
        if let Some(stray) = files.iter().find(|file| top_folder(file).is_none()) {
            return Self::unlabelled(&format!("`{}` is outside the class subfolders", stray.display()));
        }
        if let Some([folder, _]) = folders.array_windows().find(|[a, b]| a == b) {
            return Self::unlabelled(&format!(
                "`{folder}` has pictures in several folders, so it is no class"
            ));
        }
        let count = count.or((!names.is_empty()).then_some(names.len()));
        let classes = Self::of_folders(&folders, count, names);
        let spread = |classes: Vec<usize>| {
            groups.iter().zip(classes).flat_map(|(group, class)| vec![class; group.len()]).collect()
        };
        Self { labels: classes.labels.map(spread), ..classes }
    }

    /// One label per folder: by name, else by number, else by sorted order.
    fn of_folders(folders: &[String], count: Option<usize>, names: &[String]) -> Self {
        let index = NameIndex::new(names);
        let by_name: Option<Vec<usize>> = folders.iter().map(|folder| index.find(folder)).collect();
        let number = |folder: &String| folder.parse().ok().filter(|&n| count.is_none_or(|count| n < count));
        if let Some(labels) = by_name.or_else(|| folders.iter().map(number).collect()) {
            return Self::labelled(labels);
        }
        let from_one =
            |folder: &String| folder.parse::<usize>().ok()?.checked_sub(1).filter(|&n| Some(n) < count);
        if let Some(labels) = folders.iter().map(from_one).collect() {
            let note = "subfolders are taken as classes counted from 1: folder 1 is the first output".into();
            let names = (1..=count.unwrap_or(0)).map(|class| class.to_string()).collect();
            return Self { labels: Some(labels), note: Some(note), names };
        }
        let unknown: Vec<_> = folders.iter().filter(|folder| index.find(folder).is_none()).collect();
        let all_numbers = folders.iter().all(|folder| folder.parse::<usize>().is_ok());
        if !names.is_empty() && (unknown.len() < folders.len() || names.len() != folders.len() || all_numbers)
        {
            let (unknown, names) = (show_some(unknown), show_some(names));
            return Self::unlabelled(&format!("subfolders {unknown} are not among the classes {names}"));
        }
        if let [only] = folders {
            return Self::unlabelled(&format!("the only subfolder, `{only}`, is not a class index"));
        }
        if let Some(count) = count.filter(|&count| count != folders.len()) {
            let found = folders.len();
            return Self::unlabelled(&format!(
                "{found} subfolders do not show which of {count} classes they are; name them by index, or give --labels"
            ));
        }
        let order =
            show_some(folders.iter().enumerate().map(|(class, folder)| format!("{folder} = {class}")));
        let note = format!("subfolders are taken as classes in sorted order: {order}");
        Self { labels: Some((0..folders.len()).collect()), note: Some(note), names: folders.to_vec() }
    }

    fn labelled(labels: Vec<usize>) -> Self {
        Self { labels: Some(labels), ..Self::default() }
    }

    fn unlabelled(reason: &str) -> Self {
        Self { note: Some(format!("{reason}; the data is used without labels")), ..Self::default() }
    }
}

/// Whether `y` is the one-hot row of a single input, saved without the batch axis.
fn is_lone_row(y: &Array, rows: usize) -> bool {
    rows == 1 && y.dims.len() == 1 && class_of_row(y, 0, y.volume()).is_some()
}

fn class_of_row(y: &Array, row: usize, width: usize) -> Option<usize> {
    if width == 1 {
        let value = y.get(row);
        return (f64::from(value as u32) == value).then_some(value as usize);
    }
    let value = |class: usize| y.get(row * width + class);
    let mut set = (0..width).filter(|&class| value(class) != 0.0);
    set.next().filter(|&class| value(class) == 1.0 && set.next().is_none())
}

fn top_folder(file: &Path) -> Option<String> {
    Some(file.parent()?.iter().next()?.to_string_lossy().into_owned())
}

/// Finds a class by its exact name or, failing that, by a looser spelling. `None` marks a
/// spelling that several classes share.
struct NameIndex([HashMap<String, Option<usize>>; 2]);

impl NameIndex {
    fn new(names: &[String]) -> Self {
        let mut maps = [HashMap::new(), HashMap::new()];
        for (class, name) in names.iter().enumerate() {
            for (map, key) in maps.iter_mut().zip(Self::spellings(name)) {
                map.entry(key).and_modify(|found| *found = None).or_insert(Some(class));
            }
        }
        Self(maps)
    }

    fn find(&self, folder: &str) -> Option<usize> {
        self.0.iter().zip(Self::spellings(folder)).find_map(|(map, key)| *map.get(&key)?)
    }

    fn spellings(name: &str) -> [String; 2] {
        [name.into(), name.to_lowercase().replace(['_', '-', '/'], " ")]
    }
}
