//! The server's end of the control socket.

use std::io::{self, BufReader};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::Scope;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::unistd::Gid;

use super::stop::Stop;
use crate::control::public::Rights;
use crate::control::wire::{Event, receive, send};
use crate::control::{Answer, Request, TICK, Watcher};
use crate::failure::{Failure, Outcome};

const LONGEST_REQUEST: u64 = 64 << 10;
/// How long the server waits for a client to send or take a line.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const ACCEPT_MILLIS: u8 = 50;
const STRANGER: &str = "another user runs this array, and only that user or root may do this";

/// Carries out one request, and tells the watcher how far it has come.
pub type Handler<'a> = &'a (dyn Fn(&Request, Watcher<'_>) -> Outcome<Answer> + Sync);

/// Carries out requests from the sockets until a stop is requested.
pub fn listen<'scope>(
    listeners: &[&UnixListener],
    status_group: Option<Gid>,
    stop: &Stop,
    handler: Handler<'scope>,
    scope: &'scope Scope<'scope, '_>,
) {
    let mut waiting: Vec<_> = listeners
        .iter()
        .map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN))
        .collect();
    while !stop.is_requested() {
        if poll(&mut waiting, ACCEPT_MILLIS).is_err() {
            continue;
        }
        for (listener, _) in listeners
            .iter()
            .zip(&waiting)
            .filter(|it| it.1.any() == Some(true))
        {
            let started =
                listener
                    .accept()
                    .and_then(|(stream, _)| match Rights::of(&stream, status_group) {
                        // A stranger gets no thread. A new socket has room for this line.
                        Rights::None => send(&stream, &Event::Refused(STRANGER.into())).or(Ok(())),
                        rights => (std::thread::Builder::new())
                            .spawn_scoped(scope, move || attend(&stream, rights, handler))
                            .map(drop),
                    });
            if let Err(error) = started {
                log::warn!("cannot take a control connection: {error}");
                stop.wait(TICK);
            }
        }
    }
}

fn attend(stream: &UnixStream, rights: Rights, handler: Handler<'_>) -> io::Result<()> {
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
    let outcome = receive(&mut BufReader::new(stream), LONGEST_REQUEST)
        .map_err(|error| Failure::Usage(format!("the server did not understand: {error}")))
        .and_then(|request| match request {
            Request::Status => handler(&request, &mut relay),
            _ if rights == Rights::All => handler(&request, &mut relay),
            _ => Err(Failure::device(STRANGER)),
        });
    let event = match outcome {
        Ok(answer) => Event::Done(answer),
        Err(Failure::Usage(cause)) => Event::BadUsage(cause),
        Err(failure) => Event::Refused(failure.to_string()),
    };
    send(stream, &event)
}
