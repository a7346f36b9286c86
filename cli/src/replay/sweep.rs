//! `replay --sweep`: the same command with one flag at several values.

use std::str::FromStr;

use clap::{Args, FromArgMatches};

use super::command::Replay;

/// The most values in a sweep.
const MOST_VALUES: usize = 100;

/// Takes one flag's value from the second command for the first.
type Take = fn(&mut Replay, &Replay);

macro_rules! flags {
    ($($name:literal $($field:ident).+,)*) => {
        &[$(($name, |to, from| to.$($field).+ = from.$($field).+)),*]
    };
}

const OF_ARRAYS: &[(&str, Take)] = flags![
    "disks" disks,
    "host-cache" host_cache,
    "copies" settings.copies,
    "flush-every" settings.flush_every,
    "queue-depth" settings.queue_depth,
    "parity" parameters.parity,
    "buffer" parameters.buffer,
    "spare" parameters.spare,
    "chunk" parameters.chunk,
    "group-size" parameters.group_size,
    "stripe-group" parameters.stripe_group,
    "band-size" parameters.band_size,
    "cache-size" parameters.cache_size,
    "cache-watermark" parameters.cache_watermark,
    "window" parameters.window,
    "window-period" parameters.window_period,
    "hot-threshold" parameters.hot_threshold,
    "decay-interval" parameters.decay_interval,
];

const OF_LOADS: &[(&str, Take)] = flags![
    "seed" load.seed,
    "requests" load.requests,
    "size" load.size,
    "request-size" load.request_size,
    "reads" load.reads,
    "run-length" load.run_length,
    "skew" load.skew,
];

/// A flag and its values, as in `buffer=1%,2%`.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub name: &'static str,
    pub values: Vec<String>,
    take: Take,
    /// For each value, a command that has it.
    parsed: Vec<Replay>,
}

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, values) = text
            .split_once('=')
            .ok_or("write it like buffer=1%,2%,4%")?;
        let flags = || OF_ARRAYS.iter().chain(OF_LOADS);
        let found = flags().find(|(known, _)| *known == name.trim().trim_start_matches("--"));
        let &(name, take) = found.ok_or_else(|| {
            let names: Vec<_> = flags().map(|(name, _)| *name).collect();
            format!("`{name}` cannot be swept: choose from {}", names.join(", "))
        })?;
        let values: Vec<String> = values.split(',').map(|value| value.trim().into()).collect();
        if values.len() > MOST_VALUES {
            return Err(format!("a sweep has at most {MOST_VALUES} values"));
        }
        let parse = |value: &String| {
            let words = ["replay", "--workload=uniform", &format!("--{name}={value}")];
            let matches =
                Replay::augment_args(clap::Command::new("replay")).try_get_matches_from(words);
            matches
                .and_then(|matches| Replay::from_arg_matches(&matches))
                .map_err(|error| {
                    let message = error.to_string();
                    message
                        .lines()
                        .next()
                        .unwrap_or_default()
                        .trim_start_matches("error: ")
                        .to_owned()
                })
        };
        let parsed = values.iter().map(parse).collect::<Result<_, _>>()?;
        Ok(Self {
            name,
            values,
            take,
            parsed,
        })
    }
}

impl Sweep {
    /// Whether the flag shapes a synthetic load.
    pub fn is_of_load(&self) -> bool {
        OF_LOADS.iter().any(|(name, _)| *name == self.name)
    }

    /// `command` at each of the values.
    pub fn vary(&self, command: &Replay) -> Vec<Replay> {
        let varied = |parsed| {
            let mut command = command.clone();
            (self.take)(&mut command, parsed);
            command
        };
        self.parsed.iter().map(varied).collect()
    }
}
