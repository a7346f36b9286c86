//! `shingle emu fault`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use shingle_emulator::{Emulator, Fault, Mishap, Progress};
use zbc_sys::{Access, HeadId, Lba};

use super::failure;
use crate::drives::{one_of, parse_seconds};
use crate::failure::Outcome;
use crate::say;

#[derive(Debug, clap::Args)]
pub struct Inject {
    /// An emulator image, or a disk holding one
    path: PathBuf,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make blocks fail with a medium error, until they are written again
    Unreadable(Blocks),
    /// Make blocks read back wrong without an error, until they are written again
    Corrupt(Blocks),
    /// Make reads of blocks time out, or fail with a limit on error recovery, until they are written again
    ReadTimeout(Blocks),
    /// Make a head fail, which takes a twentieth of the zones offline
    LoseHead {
        /// Which, from 1 to 20
        #[arg(long, value_name = "N")]
        head: u32,
    },
    /// Make the drive predict its own failure
    PredictFailure,
    /// Add to the defects that the drive has replaced with spare blocks
    Defects {
        /// How many now
        #[arg(long, value_name = "N", default_value_t = 1)]
        count: u32,
        /// How many more each minute from now on
        #[arg(long, value_name = "N", default_value_t = 0)]
        per_minute: u16,
    },
    /// Set the age and the temperature that the drive reports
    Worn {
        /// Its hours with power
        #[arg(long, value_name = "N")]
        hours: u32,
        /// Its temperature
        #[arg(long, value_name = "N")]
        celsius: u8,
    },
    /// Make a zone read-only
    ReadOnly(Zone),
    /// Take a zone offline
    Offline(Zone),
    /// Make the next write time out
    Timeout {
        /// How much of that write is carried out
        #[arg(long, default_value = "not-done", value_parser = progresses())]
        write: Progress,
    },
    /// Make the next write be cut short and sent again, as the kernel may do unasked
    Reissue {
        /// How much of that write is carried out the first time
        #[arg(long, default_value = "half-done", value_parser = progresses())]
        write: Progress,
    },
    /// Make the next writes be acknowledged and not stored
    LoseWrite {
        #[command(flatten)]
        aim: Aim,
        /// Leave a sequential zone's write pointer behind as well
        #[arg(long)]
        keep_pointer: bool,
    },
    /// Make the next writes be acknowledged and stored in the wrong place
    #[command(group = clap::ArgGroup::new("place").required(true))]
    MisdirectWrite {
        #[command(flatten)]
        aim: Aim,
        /// The logical block at which they land
        #[arg(long, value_name = "LBA", group = "place")]
        to: Option<u64>,
        /// How many logical blocks too far they land; negative for too early
        #[arg(long, value_name = "N", group = "place", allow_negative_numbers = true)]
        by: Option<i64>,
    },
    /// Make the next writes be stored with one bit flipped in each block
    CorruptWrite(Aim),
    /// Make the next writes be acknowledged and lost, and the command after each say so
    DeferredError(Aim),
    /// Make the next reads, writes, flushes or zone commands fail on the link
    LinkError {
        #[command(flatten)]
        aim: Aim,
        /// Carry them out all the same
        #[arg(long)]
        done: bool,
    },
    /// Make every read, write, flush and zone command take longer
    Slow {
        /// How much longer, such as 0.5
        #[arg(long, value_name = "S", value_parser = parse_seconds)]
        seconds: Duration,
    },
    /// Make the drive answer nothing for a while
    Vanish {
        /// For how long, from now
        #[arg(long, value_name = "S", value_parser = parse_seconds)]
        seconds: Duration,
        /// Cut its power too, so that zones go back to their last flush
        #[arg(long)]
        lose_cache: bool,
        /// Report no unit attention on coming back
        #[arg(long)]
        silent: bool,
    },
    /// Make the drive answer nothing
    Dead,
    /// Remove every fault; what a bad write did stays done
    Clear,
    /// List the faults (the default)
    List,
}

#[derive(Debug, clap::Args)]
struct Blocks {
    /// The first logical block
    #[arg(long, value_name = "N")]
    lba: u64,
    /// How many logical blocks
    #[arg(long, value_name = "N", default_value_t = 1)]
    blocks: u64,
}

#[derive(Debug, clap::Args)]
struct Zone {
    /// The zone's index, counted from 0
    #[arg(long, value_name = "N")]
    zone: u64,
}

/// Which commands a fault strikes.
#[derive(Debug, clap::Args)]
struct Aim {
    /// How many
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: u32,
    /// How many go well first
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u32,
}

impl Aim {
    fn writes(&self, mishap: Mishap) -> Fault {
        Fault::Write {
            after: self.after,
            count: self.count,
            mishap,
        }
    }
}

fn progresses() -> impl clap::builder::TypedValueParser<Value = Progress> {
    one_of([
        ("done", Progress::Done),
        ("half-done", Progress::HalfDone),
        ("not-done", Progress::NotDone),
    ])
}

impl Inject {
    pub fn run(self, json: bool) -> Outcome {
        let path = &self.path;
        let add = |fault| Emulator::inject_into(path, Some(fault));
        let changed = match self.action.unwrap_or(Action::List) {
            Action::Unreadable(Blocks { lba, blocks }) => add(Fault::Unreadable {
                lba: Lba(lba),
                blocks,
            }),
            Action::Corrupt(Blocks { lba, blocks }) => add(Fault::Corrupt {
                lba: Lba(lba),
                blocks,
            }),
            Action::ReadTimeout(Blocks { lba, blocks }) => add(Fault::ReadTimeout {
                lba: Lba(lba),
                blocks,
            }),
            Action::LoseHead { head } => add(Fault::LostHead(HeadId(head))),
            Action::PredictFailure => add(Fault::PredictsFailure),
            Action::Defects { count, per_minute } => add(Fault::Defects {
                count,
                per_minute,
                since: SystemTime::now(),
            }),
            Action::Worn { hours, celsius } => add(Fault::Worn { hours, celsius }),
            Action::Reissue { write } => add(Fault::Reissue(write)),
            Action::ReadOnly(Zone { zone }) => add(Fault::ReadOnlyZone(zone)),
            Action::Offline(Zone { zone }) => add(Fault::OfflineZone(zone)),
            Action::Timeout { write } => add(Fault::Timeout(write)),
            Action::LoseWrite { aim, keep_pointer } => add(aim.writes(if keep_pointer {
                Mishap::Ignored
            } else {
                Mishap::Lost
            })),
            Action::MisdirectWrite { aim, to, by } => add(aim.writes(match to {
                Some(lba) => Mishap::Misdirected(Lba(lba)),
                None => Mishap::Shifted(by.unwrap_or_default()),
            })),
            Action::CorruptWrite(aim) => add(aim.writes(Mishap::Corrupted)),
            Action::DeferredError(aim) => add(aim.writes(Mishap::Deferred)),
            Action::LinkError {
                aim: Aim { count, after },
                done,
            } => add(Fault::LinkError { after, count, done }),
            Action::Slow { seconds } => add(Fault::Slow(seconds)),
            Action::Vanish {
                seconds,
                lose_cache,
                silent,
            } => add(Fault::Vanish {
                until: SystemTime::now() + seconds,
                loses_cache: lose_cache,
                announced: !silent,
            }),
            Action::Dead => add(Fault::Dead),
            Action::Clear => Emulator::inject_into(path, None),
            Action::List => Ok(()),
        };
        let emulator = changed.and_then(|()| Emulator::open(path, Access::ReadOnly));
        let faults = emulator.map_err(|error| failure(path, error))?.faults();
        let faults: Vec<_> = faults.iter().map(ToString::to_string).collect();
        if json {
            say!("{}", serde_json::json!({ "faults": faults }));
        } else if faults.is_empty() {
            say!("{}: no faults", path.display());
        } else {
            say!("{}: {}", path.display(), faults.join("; "));
        }
        Ok(())
    }
}
