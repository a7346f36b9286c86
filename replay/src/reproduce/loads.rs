//! The MSR Cambridge traces, or synthetic loads in their place.

use std::io;
use std::path::{Path, PathBuf};

use crate::progress::Monitor;
use crate::trace::{ReadOptions, Trace};
use crate::workload::{Excerpt, Imitated};
use crate::{Choice, Error, Result};

const ENDINGS: [&str; 4] = [".csv", ".csv.gz", ".csv.xz", ".csv.zst"];

/// Where the loads come from.
pub struct Loads {
    /// The files in the user's folder and its subfolders, if there is one.
    files: Option<Vec<PathBuf>>,
    pub(super) length: Length,
}

/// How long a synthetic load is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    /// What each paper needs for a verdict.
    Usual,
    /// At most so many requests in a run.
    Requests(u64),
    Full,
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
    Generated(Imitated, Excerpt),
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
        let length = requests.map_or(Length::Full, Length::Requests);
        Ok(Self { files, length })
    }

    /// The same, with synthetic loads that are as long as each paper needs for a verdict.
    pub fn usual(folder: Option<&Path>) -> Result<Self> {
        let length = Length::Usual;
        Ok(Self {
            length,
            ..Self::new(folder, None)?
        })
    }

    /// Picks from the volumes that a paper uses. A synthetic load is the share of the addresses
    /// that gets the requests asked for, or `usual` requests.
    pub(super) fn select(&self, volumes: &[&'static str], usual: Option<u64>) -> Selection {
        let requests = match self.length {
            Length::Usual => usual,
            Length::Requests(requests) => Some(requests),
            Length::Full => None,
        };
        let how = requests.map_or("at full length".into(), |requests| {
            format!("on the share of the addresses that gets {requests} requests")
        });
        self.select_excerpts(volumes, &how, |volume| Excerpt {
            share: requests.map_or(1.0, |it| (it as f64 / volume.requests() as f64).min(1.0)),
            most_requests: u64::MAX,
        })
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

    /// The same with other excerpts. `how` describes them.
    pub(super) fn select_excerpts(
        &self,
        volumes: &[&'static str],
        how: &str,
        excerpt: impl Fn(Imitated) -> Excerpt,
    ) -> Selection {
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
        let loads = available(&|volume| {
            Imitated::named(volume).map(|volume| Source::Generated(volume, excerpt(volume)))
        });
        let origin = format!(
            "The loads are synthetic{}. They have the statistics of the paper's {} MSR Cambridge \
             traces, {how}.",
            match self.files {
                Some(_) => ", as the folder holds no file such as hm_0.csv.gz",
                None => "",
            },
            loads.len(),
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
            Source::Generated(volume, excerpt) => Ok(excerpt.generate(*volume)?),
        }
    }

    /// The share of the real trace's addresses that it has.
    pub fn share(&self) -> f64 {
        match self.source {
            Source::File(_) => 1.0,
            Source::Generated(_, excerpt) => excerpt.share,
        }
    }

    /// Whether it has all the requests to those addresses.
    pub fn is_whole(&self) -> bool {
        match self.source {
            Source::File(_) => true,
            Source::Generated(volume, excerpt) => excerpt.requests(volume) <= excerpt.most_requests,
        }
    }

    /// The name to print.
    pub fn label(&self) -> String {
        match self.source {
            Source::File(_) => self.volume.into(),
            Source::Generated(..) => format!("synthetic {}", self.volume),
        }
    }
}
