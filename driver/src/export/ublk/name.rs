//! The names `/dev/shingle/UUID` and `/dev/shingle/NAME`, which stay the same whatever number the
//! device gets.
//!
//! Beside them lie hidden links the other way, from `.ublkbN` to the UUID and from `.ublkbN.name` to
//! the name. The udev rules read those, so that udev and systemd know the names too.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use uuid::Uuid;

use crate::base::name::ArrayName;

const DIRECTORY: &str = "/dev/shingle";

pub fn path(array: Uuid) -> PathBuf {
    Path::new(DIRECTORY).join(array.to_string())
}

/// Gives the names to device `id`. A name that another array's device has stays with that.
pub fn give(array: Uuid, name: Option<ArrayName>, id: u32) -> io::Result<()> {
    let (node, back) = (format!("../ublkb{id}"), format!("{DIRECTORY}/.ublkb{id}"));
    let has = |name: &str| target(name).is_some_and(|it| it == node);
    if !has(&array.to_string()) {
        remove(array);
        fs::create_dir_all(DIRECTORY)?;
        symlink(array.to_string(), &back)?;
        symlink(&node, path(array))?;
    }
    if let Some(name) = name.filter(|it| !has(it.as_str())) {
        symlink(node, format!("{DIRECTORY}/{name}"))?;
        symlink(name.as_str(), back + ".name")?;
    }
    Ok(())
}

fn target(link: &str) -> Option<String> {
    fs::read_link(Path::new(DIRECTORY).join(link))
        .ok()?
        .to_str()
        .map(String::from)
}

fn device_of(name: &str) -> Option<u32> {
    target(name)?.strip_prefix("../ublkb")?.parse().ok()
}

/// The array whose device has a name.
pub fn array_of(name: &ArrayName) -> Option<Uuid> {
    target(&format!(".ublkb{}", device_of(name.as_str())?))?
        .parse()
        .ok()
}

pub fn remove(array: Uuid) {
    let uuid = array.to_string();
    device_of(&uuid).into_iter().for_each(vacate);
    remove_links(&uuid, &uuid);
}

/// Removes the names of an earlier device that had the number `id`.
pub fn vacate(id: u32) {
    let _ = fs::remove_file(format!("{DIRECTORY}/.ublkb{id}.name"));
    remove_links(&format!(".ublkb{id}"), &format!("../ublkb{id}"));
}

/// Removes the link called `name`, and those that lead to `target`.
fn remove_links(name: &str, target: &str) {
    for entry in fs::read_dir(DIRECTORY).into_iter().flatten().flatten() {
        let leads_there = fs::read_link(entry.path()).is_ok_and(|it| it == Path::new(target));
        if leads_there || entry.file_name() == name {
            let _ = fs::remove_file(entry.path());
        }
    }
}
