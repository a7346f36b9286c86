//! The lines of JSON on the control socket: one request, then events until it is done.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::messages::Answer;
use super::progress::Progress;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Progress(Progress),
    Done(Answer),
    Refused(String),
    BadUsage(String),
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(input: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if input.take(limit).read_until(b'\n', &mut line)? == 0 {
        return Err(io::Error::other("it closed the connection"));
    }
    Ok(serde_json::from_slice(&line)?)
}
