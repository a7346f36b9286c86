//! The server's end of the control socket.

use std::io::{self, BufReader};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::Scope;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use super::stop::Stop;
use crate::control::wire::{Event, receive, send};
use crate::control::{Answer, Registration, Request, TICK, Watcher};
use crate::failure::{Failure, Outcome};

const LONGEST_REQUEST: u64 = 64 << 10;
/// How long the server waits for a client to send or take a line.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const ACCEPT_MILLIS: u8 = 50;

/// Carries out one request, and tells the watcher how far it has come.
pub type Handler<'a> = &'a (dyn Fn(&Request, Watcher<'_>) -> Outcome<Answer> + Sync);

/// Carries out requests from the socket until a stop is requested.
pub fn listen<'scope>(
    registration: &Registration,
    stop: &Stop,
    handler: Handler<'scope>,
    scope: &'scope Scope<'scope, '_>,
) {
    let listener = registration.socket().listener();
    while !stop.is_requested() {
        let mut waiting = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        if poll(&mut waiting, ACCEPT_MILLIS) != Ok(1) {
            continue;
        }
        let started = listener.accept().and_then(|(stream, _)| {
            std::thread::Builder::new().spawn_scoped(scope, move || attend(&stream, handler))
        });
        if let Err(error) = started {
            log::warn!("cannot take a control connection: {error}");
            stop.wait(TICK);
        }
    }
}

fn attend(stream: &UnixStream, handler: Handler<'_>) -> io::Result<()> {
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
        .and_then(|request| handler(&request, &mut relay));
    let event = match outcome {
        Ok(answer) => Event::Done(answer),
        Err(Failure::Usage(cause)) => Event::BadUsage(cause),
        Err(failure) => Event::Refused(failure.to_string()),
    };
    send(stream, &event)
}
