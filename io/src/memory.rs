//! How much more memory this process may take, so that work which cannot fit is refused before it starts.

use anyhow::{Result, bail};
use std::path::Path;

/// The least of what the machine, the process's control groups and its own limits leave.
/// `None` where the system does not say, which is everywhere but Linux.
pub fn available() -> Option<u64> {
    available_from(read_or_empty)
}

/// `task` and `remedy` are for the message.
pub fn ensure_room(task: &str, bytes: u64, remedy: &str) -> Result<()> {
    match available() {
        Some(free) if free < bytes && !is_reserved(bytes) => {
            bail!(
                "{task} needs about {} MB of memory, but only {} MB are free; {remedy}",
                bytes / 1_000_000,
                free / 1_000_000
            )
        }
        _ => Ok(()),
    }
}

/// A limit on the address space counts all that the allocator has reserved, even if it is unused. If
/// only such a limit is in the way, the allocator itself is asked.
fn is_reserved(bytes: u64) -> bool {
    let without_limits =
        |path: &Path| if path.ends_with("limits") { String::new() } else { read_or_empty(path) };
    let mut probe = Vec::<u8>::new();
    let fits = available_from(without_limits).is_none_or(|free| free >= bytes)
        && usize::try_from(bytes).is_ok_and(|bytes| probe.try_reserve_exact(bytes).is_ok());
    std::hint::black_box(probe);
    fits
}

fn read_or_empty(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

fn available_from(read: impl Fn(&Path) -> String) -> Option<u64> {
    let field = |path: &Path, key: &str| {
        read(path)
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let kilobytes = |path: &str, key: &str| field(path.as_ref(), key).map(|count| count << 10);
    let limits = [("Max address space", "VmSize:"), ("Max data size", "VmData:")].map(|(limit, used)| {
        Some(
            field("/proc/self/limits".as_ref(), limit)?.saturating_sub(kilobytes("/proc/self/status", used)?),
        )
    });
    // Only anonymous memory counts as used, since the kernel evicts a group's cached files.
    let of_group = |folder: &Path, [limit, used]: [&str; 2]| {
        Some(
            field(&folder.join(limit), "")?
                .saturating_sub(field(&folder.join("memory.stat"), used).unwrap_or(0)),
        )
    };
    let groups = read("/proc/self/cgroup".as_ref());
    let groups = groups.lines().filter_map(|line| match Vec::from_iter(line.splitn(3, ':'))[1..] {
        ["", path] => Some(("/sys/fs/cgroup", path, ["memory.max", "anon "])),
        ["memory", path] => Some(("/sys/fs/cgroup/memory", path, ["memory.limit_in_bytes", "total_rss "])),
        _ => None,
    });
    let of_group = &of_group;
    let left = groups.flat_map(|(root, path, keys)| {
        Path::new(path.trim_start_matches('/'))
            .ancestors()
            .map(move |group| of_group(&Path::new(root).join(group), keys))
    });
    left.chain(limits).chain([kilobytes("/proc/meminfo", "MemAvailable:")]).flatten().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_all_limits_counts() {
        let files = [
            ("/proc/meminfo", "MemTotal: 99 kB\nMemAvailable:   50 kB\n"),
            ("/proc/self/cgroup", "0::/a/b\n"),
            ("/sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("/sys/fs/cgroup/a/memory.stat", "anon 1000\nanon_thp 7\nfile 9000\n"),
            ("/sys/fs/cgroup/a/memory.max", "30000\n"),
            ("/proc/self/status", "VmSize:\t 2 kB\nVmData:\t 1 kB\n"),
            (
                "/proc/self/limits",
                "Max data size   unlimited  unlimited  bytes\nMax address space  9048  unlimited  bytes\n",
            ),
        ];
        let with = |count: usize| {
            available_from(|path| {
                files[..count].iter().find(|file| Path::new(file.0) == path).map_or("", |file| file.1).into()
            })
        };
        assert_eq!([0, 1, 4, 5, 7].map(with), [None, Some(51_200), Some(51_200), Some(29_000), Some(7000)]);
    }
}
