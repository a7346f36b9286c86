//! The MSR Cambridge traces, or synthetic loads in their place.

use std::io;
use std::path::{Path, PathBuf};

use crate::progress::Monitor;
use crate::trace::{ReadOptions, Trace};
use crate::workload::{Kind, Volume, Workload};
use crate::{Choice, Error, Result};

const ENDINGS: [&str; 4] = [".csv", ".csv.gz", ".csv.xz", ".csv.zst"];

/// Where the loads come from.
pub struct Loads {
    /// The files in the user's folder and its subfolders, if there is one.
    files: Option<Vec<PathBuf>>,
    /// Requests in a synthetic run, or `None` for the real count.
    requests: Option<u64>,
}

/// The loads for one paper: all real or all synthetic, so that no mean mixes them.
pub struct Selection {
    pub loads: Vec<Load>,
    pub synthetic: bool,
    /// A sentence that says which they are.
    pub origin: String,
}

pub struct Load {
    pub volume: &'static str,
    source: Source,
}

enum Source {
    File(PathBuf),
    Generated(Workload),
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = folder.read_dir()?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

impl Loads {
    /// Takes the traces in `folder`. Where it holds none of a paper's, that paper gets synthetic
    /// loads of `requests` requests a run, or as long as the real traces for `None`.
    pub fn new(folder: Option<&Path>, requests: Option<u64>) -> Result<Self> {
        let files = |folder: &Path| -> Result<_> {
            let top = list(folder).map_err(|source| Error::Folder {
                path: folder.into(),
                source,
            })?;
            // The downloaded archives unpack into a subfolder.
            let below: Vec<_> = top.iter().flat_map(|path| list(path)).flatten().collect();
            Ok([top, below].concat())
        };
        let files = folder.map(files).transpose()?;
        Ok(Self { files, requests })
    }

    fn file(&self, volume: &str) -> Option<PathBuf> {
        let is_it = |path: &&PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let name = name.to_lowercase();
            name.strip_prefix(volume)
                .is_some_and(|rest| ENDINGS.contains(&rest))
        };
        self.files.iter().flatten().find(is_it).cloned()
    }

    /// Picks from the volumes that a paper uses, for runs with `copies` copies.
    pub(super) fn select(&self, volumes: &[&'static str], copies: u64) -> Selection {
        let available = |source: &dyn Fn(&str) -> Option<Source>| -> Vec<Load> {
            let load = |&volume| source(volume).map(|source| Load { volume, source });
            volumes.iter().filter_map(load).collect()
        };
        let real = available(&|volume| self.file(volume).map(Source::File));
        if !real.is_empty() {
            let (found, all) = (real.len(), volumes.len());
            return Selection {
                origin: format!("The loads are {found} of the paper's {all} MSR Cambridge traces."),
                loads: real,
                synthetic: false,
            };
        }
        let requests = self.requests.map(|requests| requests / copies);
        let loads = available(&|volume| {
            Some(Source::Generated(Workload {
                kind: Some(Kind::Msr),
                like: Some(Volume::named(volume)?),
                requests,
                ..Workload::default()
            }))
        });
        let origin = format!(
            "The loads are synthetic{}. They have the statistics of {} of the paper's {} MSR \
             Cambridge traces, {}.",
            match self.files {
                Some(_) => ", as the folder holds no file such as hm_0.csv.gz",
                None => "",
            },
            loads.len(),
            volumes.len(),
            requests.map_or("at full length".into(), |n| format!(
                "scaled to {n} requests"
            ))
        );
        Selection {
            loads,
            synthetic: true,
            origin,
        }
    }
}

impl Load {
    pub fn trace(&self, monitor: &dyn Monitor) -> Result<Trace> {
        match &self.source {
            Source::File(path) => Ok(Trace::open(path, &ReadOptions::default(), monitor)?),
            Source::Generated(workload) => workload.generate(),
        }
    }

    /// The name to print.
    pub fn label(&self) -> String {
        match self.source {
            Source::File(_) => self.volume.into(),
            Source::Generated(_) => format!("synthetic {}", self.volume),
        }
    }
}
