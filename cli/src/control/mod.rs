//! The control socket: one order a connection, answered by lines of JSON.

mod registry;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread::Scope;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::keeper::Keeper;
use super::order::{Answer, Order};
use super::report::Report;
use super::task::{Progress, TICK, Watcher};
use crate::failure::{Failure, Outcome};
pub use registry::{Key, Registration};

const LONGEST_ORDER: u64 = 64 << 10;
const LONGEST_EVENT: u64 = 256 << 20;
/// How long the server waits for a client to send or take a line.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
/// How long a status may take: longer than a drive's timeouts, which can hold up the array.
const STATUS_PATIENCE: Duration = Duration::from_secs(300);
const ACCEPT_MILLIS: u8 = 50;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    Progress(Progress),
    Done(Answer),
    Refused(String),
    BadUsage(String),
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

fn receive<T: DeserializeOwned>(input: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if input.take(limit).read_until(b'\n', &mut line)? == 0 {
        return Err(io::Error::other("it closed the connection"));
    }
    Ok(serde_json::from_slice(&line)?)
}

/// Carries out orders from the socket until the keeper is told to stop.
pub fn listen<'scope>(
    registration: &Registration,
    keeper: &'scope Keeper,
    scope: &'scope Scope<'scope, '_>,
) {
    let listener = registration.socket().listener();
    while !keeper.stop().is_requested() {
        let mut waiting = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        if poll(&mut waiting, ACCEPT_MILLIS) != Ok(1) {
            continue;
        }
        let started = listener.accept().and_then(|(stream, _)| {
            std::thread::Builder::new().spawn_scoped(scope, move || attend(&stream, keeper))
        });
        if let Err(error) = started {
            log::warn!("cannot take a control connection: {error}");
            keeper.stop().wait(TICK);
        }
    }
}

fn attend(stream: &UnixStream, keeper: &Keeper) -> io::Result<()> {
    stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
    stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
    let mut gone = false;
    let mut relay = |progress| {
        gone = gone || send(stream, &Event::Progress(progress)).is_err();
        if gone {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    };
    let outcome = receive(&mut BufReader::new(stream), LONGEST_ORDER)
        .map_err(|error| Failure::Usage(format!("the server did not understand: {error}")))
        .and_then(|order| keeper.carry_out(&order, &mut relay));
    let event = match outcome {
        Ok(answer) => Event::Done(answer),
        Err(Failure::Usage(cause)) => Event::BadUsage(cause),
        Err(failure) => Event::Refused(failure.to_string()),
    };
    send(stream, &event)
}

/// Another process, which has the array open.
pub struct Remote {
    socket: PathBuf,
}

impl Remote {
    /// The process that has any of `keys` open; with a `uuid`, only if it runs that array.
    pub fn find(keys: &[Key], uuid: Option<Uuid>) -> Outcome<Option<Self>> {
        let wanted = uuid.map(|uuid| registry::find(&Key::of_array(uuid)));
        let mut sockets = (keys.iter().filter_map(registry::find))
            .filter(|socket| wanted.as_ref().is_none_or(|it| it.as_ref() == Some(socket)));
        let Some(socket) = sockets.next() else {
            return Ok(None);
        };
        if sockets.any(|other| other != socket) {
            return Err(Failure::usage(
                "the drives belong to several running arrays: name the drives of one",
            ));
        }
        Ok(Some(Self { socket }))
    }

    pub fn status(&self) -> Outcome<Report> {
        let answer = self.carry_out(&Order::Status, &mut |_| ControlFlow::Continue(()))?;
        answer.into_report()
    }

    pub fn carry_out(&self, order: &Order, watcher: Watcher<'_>) -> Outcome<Answer> {
        let lost = |error| {
            Failure::Device(format!(
                "the process that has the array open did not answer ({error}): see its log, \
                 then `shingle array status`"
            ))
        };
        let stream = UnixStream::connect(&self.socket).map_err(lost)?;
        let patience = matches!(order, Order::Status).then_some(STATUS_PATIENCE);
        stream.set_read_timeout(patience).map_err(lost)?;
        send(&stream, order).map_err(lost)?;
        let mut events = BufReader::new(&stream);
        loop {
            match receive(&mut events, LONGEST_EVENT).map_err(lost)? {
                Event::Progress(progress) => drop(watcher(progress)),
                Event::Done(answer) => return Ok(answer),
                Event::Refused(cause) => return Err(Failure::Device(cause)),
                Event::BadUsage(cause) => return Err(Failure::Usage(cause)),
            }
        }
    }
}
