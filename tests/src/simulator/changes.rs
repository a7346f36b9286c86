//! Commands that set the array's target. Each that succeeds must have done what its own arguments
//! say, and nothing that cannot be undone may happen unless it was asked for.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shingle_driver::simulator::sleep;
use shingle_driver::{Goal, Identity, ManageError, Reshape, Status, Ticket, Wait};

use super::commands::Operator;
use super::shelf::{Bay, Process};
use super::world::pick;
use super::{count, fail, tell};

#[derive(Clone, Debug)]
pub enum Request {
    Replace(Identity, Bay),
    Remove(Identity),
    Reshape {
        add: Vec<Bay>,
        parity: Option<usize>,
        keep_size: bool,
        use_all: bool,
    },
    Resume,
    Cancel,
}

/// How many drives an array has, its size and its parity.
type Outline = (usize, u64, usize);

fn outline(status: &Status) -> Outline {
    (status.members.len(), status.capacity_bytes, status.parity)
}

/// What operators have asked for, over all servers.
#[derive(Default)]
pub struct Requests {
    last: Option<Request>,
    ticket: Option<(Process, Ticket)>,
    /// What the array had before the change under way, if that is certain.
    origin: Option<Outline>,
    /// The size that the volume must not exceed, unless it has been asked to grow.
    most_bytes: Option<u64>,
    pub is_paused: bool,
}

impl Requests {
    pub fn review(&self, status: &Status) {
        if self
            .most_bytes
            .is_some_and(|most| status.capacity_bytes > most)
        {
            fail("the volume has grown unasked");
        }
    }
}

fn has_member(status: &Status, bay: Bay) -> bool {
    let mut names = status.members.iter().filter_map(|it| it.name.as_deref());
    names.any(|name| Bay::named(name) == bay)
}

/// The drive that a member is being copied or moved to.
pub fn replacement(status: &Status) -> Option<Bay> {
    status
        .reshaping
        .as_ref()?
        .replacement
        .as_deref()
        .map(Bay::named)
}

fn is_in_use(status: &Status, bay: Bay) -> bool {
    has_member(status, bay) || replacement(status) == Some(bay)
}

impl Operator<'_> {
    pub fn replace(&mut self, member: Identity) {
        let onto = self.new_drive(self.patience < 1.0);
        self.request(&Request::Replace(member, onto));
    }

    /// Asks for these drives, and for so many more.
    pub fn reshape(&mut self, mut add: Vec<Bay>, more: usize) {
        add.extend((0..more).map(|_| self.new_drive(true)));
        let request = Request::Reshape {
            add,
            parity: pick(&mut self.rng, &[None, None, Some(1), Some(2)]),
            keep_size: self.rng.bool(),
            use_all: self.rng.u8(..4) == 0,
        };
        self.request(&request);
    }

    /// Types the last command again, as it was or with other arguments.
    pub fn repeat(&mut self) {
        let (status, is_same) = (self.server.status(), self.rng.bool());
        let any = pick(&mut self.rng, &status.members).identity;
        let last = self.server.site.requests.borrow().last.clone();
        match last {
            // A drive that has left may have faults that no longer count against the parity.
            Some(Request::Replace(_, onto)) if !is_in_use(&status, onto) => {}
            Some(Request::Reshape { add, .. }) if !add.iter().all(|&it| is_in_use(&status, it)) => {
            }
            Some(request) if is_same => self.request(&request),
            Some(Request::Replace(_, onto)) if self.rng.bool() => {
                self.request(&Request::Replace(any, onto));
            }
            Some(Request::Replace(member, _)) => self.replace(member),
            Some(Request::Reshape { add, .. }) => {
                let more = usize::from(self.rng.u8(..4) == 0 && status.members.len() < 7);
                self.reshape(add, more);
            }
            _ => self.request(&Request::Remove(any)),
        }
    }

    pub fn request(&mut self, request: &Request) {
        let (server, site) = (self.server, &self.server.site);
        if let Request::Reshape {
            parity: Some(parity),
            ..
        } = *request
        {
            if site.ledger.borrow().weak.len() > parity {
                return self.discard(request);
            }
            let ledger = &mut site.ledger.borrow_mut();
            (ledger.parity, ledger.most_parity) =
                (ledger.parity.min(parity), ledger.most_parity.max(parity));
        }
        let begun = self.holding(|| {
            let before = server.status();
            Some((
                self.begin(request, &before)?,
                before,
                server.commands().load(Relaxed),
            ))
        });
        self.discard(request);
        let Some((ticket, before, commands)) = begun else {
            return self.move_data();
        };
        let (origin, size) = (site.requests.borrow().origin, server.array.capacity());
        let outcome = server.array.reshape(self.watch());
        let has_ended = self.judge("move data", outcome) == Some(true);
        let (has_reached, now) = (server.array.has_reached(ticket), server.status());
        if !server.is_alive() || server.commands().load(Relaxed) != commands {
            return;
        } else if has_ended && !has_reached && site.ledger.borrow().harmed.is_empty() {
            fail(format_args!("{request:?} has ended without its target"));
        }
        let is_gone = |member| now.members.iter().all(|it| it.identity != member);
        let holds = match request {
            _ if !has_reached => return,
            Request::Replace(member, onto) => {
                let is_its_own = before
                    .members
                    .iter()
                    .any(|it| it.identity == *member && it.name == Some(onto.name()));
                has_member(&now, *onto) && (is_gone(*member) || is_its_own)
            }
            Request::Remove(member) => is_gone(*member) && now.capacity_bytes == size,
            Request::Reshape {
                add,
                parity,
                keep_size,
                ..
            } => {
                add.iter().all(|&it| has_member(&now, it))
                    && parity.map_or(now.parity >= before.parity, |it| it == now.parity)
                    && (!keep_size || now.capacity_bytes == size)
            }
            Request::Resume => now.reshaping.is_none(),
            Request::Cancel => is_as_before(&before, &now, origin),
        };
        if !holds {
            fail(format_args!(
                "not what was asked: {request:?} has led from {before:?} to {now:?}"
            ));
        }
        count("a request was checked");
    }

    fn goal(&self, request: &Request) -> Option<Goal> {
        let disk = |bay| self.server.site.shelf.disk(self.server.process, bay);
        Some(match *request {
            Request::Replace(member, onto) => Goal::Replace(member, disk(onto)?),
            Request::Remove(member) => Goal::Remove(member),
            Request::Reshape {
                ref add,
                parity,
                keep_size,
                use_all,
            } => {
                let mut reshape = Reshape::default();
                reshape.add = add.iter().copied().map(disk).collect::<Option<_>>()?;
                (reshape.parity, reshape.keep_size, reshape.use_all) = (parity, keep_size, use_all);
                Goal::Reshape(reshape)
            }
            Request::Resume | Request::Cancel => return None,
        })
    }

    /// The caller holds the supervisor.
    fn begin(&self, request: &Request, before: &Status) -> Option<Ticket> {
        let (server, array, requests) =
            (self.server, &self.server.array, &self.server.site.requests);
        tell(format_args!("{request:?}"));
        // If the process ends in the middle, nothing tells whether the request was taken.
        let earlier = requests.take();
        let grows = matches!(
            request,
            Request::Reshape {
                keep_size: false,
                ..
            }
        );
        requests.borrow_mut().most_bytes = earlier.most_bytes.filter(|_| !grows);
        let (name, outcome) = match (request, self.goal(request)) {
            (Request::Resume, _) => ("resume", array.resume()),
            (Request::Cancel, _) => ("cancel", array.cancel()),
            (Request::Replace(..), Some(goal)) => ("replace", array.begin(&goal)),
            (_, Some(goal)) => ("reshape", array.begin(&goal)),
            (_, None) => (
                "reshape",
                Err(ManageError::Refused("a drive is gone".into())),
            ),
        };
        let is_refused = matches!(
            outcome,
            Err(ManageError::Refused(_) | ManageError::Unsuitable { .. })
        );
        if matches!(request, Request::Cancel) {
            self.require_room(&outcome);
        }
        let ticket = self.judge(name, outcome);
        let current = earlier.ticket.filter(|it| it.0 == server.process);
        let had_ended = array.has_reached(current.map(|it| it.1).unwrap_or_default());
        if !server.is_alive() {
            return None;
        } else if is_refused {
            requests.replace(earlier);
            return None;
        }
        let (requests, ticket) = (&mut *requests.borrow_mut(), ticket?);
        // Replacing a member that is gone leaves the change under way as it is.
        let is_aside = matches!(request, Request::Replace(..)) && before.reshaping.is_some();
        requests.origin = match before.reshaping {
            None => Some(outline(before)),
            Some(_) => earlier.origin.filter(|_| !had_ended && !is_aside),
        };
        requests.ticket = Some((server.process, ticket));
        if !grows && !matches!(request, Request::Replace(..) | Request::Resume) {
            requests.most_bytes = Some(array.capacity());
        }
        let is_repeatable = !matches!(request, Request::Resume | Request::Cancel);
        requests.last = is_repeatable.then(|| request.clone()).or(earlier.last);
        if before.reshaping.is_some() {
            count(format_args!("during a change: {name}"));
        }
        Some(ticket)
    }

    /// The way back always fits, unless zones have gone bad.
    fn require_room<T>(&self, outcome: &Result<T, ManageError>) {
        let ledger = self.server.site.ledger.borrow();
        let lacks_room = outcome
            .as_ref()
            .is_err_and(|it| it.to_string().contains("too few zones"));
        if lacks_room
            && self.server.is_alive()
            && ledger.with_bad_zones.is_empty()
            && !ledger.is_beyond_parity
        {
            fail("the way back does not fit");
        }
    }

    /// Takes the drives that have not joined off the shelf again.
    fn discard(&self, request: &Request) {
        let bays = match request {
            Request::Replace(_, onto) => &[*onto][..],
            Request::Reshape { add, .. } => add,
            _ => &[],
        };
        self.unplug_unused(bays);
    }

    pub fn unplug_unused(&self, bays: &[Bay]) {
        // This waits for a change of members, during which a report may be an earlier one.
        self.server.array.has_reached(Ticket::default());
        let status = self.server.array.status();
        for &bay in bays
            .iter()
            .filter(|&&it| self.server.is_alive() && !is_in_use(&status, it))
        {
            tell(format_args!("    {bay:?} is put away"));
            self.server.site.shelf.bays().unplug(bay);
        }
    }

    /// Pauses the change under way, and gives the report once it has stood still for a while.
    /// The caller holds the supervisor.
    fn stand_still(&self) -> Option<Status> {
        let server = self.server;
        self.judge("pause", server.array.pause())?;
        sleep(Duration::from_secs(2));
        let (status, is_unharmed) = (
            server.status(),
            server.site.ledger.borrow().harmed.is_empty(),
        );
        let is_paused = status
            .reshaping
            .as_ref()
            .is_some_and(|it| it.wait == Some(Wait::Paused));
        if !is_paused && is_unharmed && server.is_alive() {
            fail("a paused change has gone on");
        }
        (is_paused && server.is_alive()).then_some(status)
    }

    pub fn pause(&self) {
        self.holding(|| {
            if self.stand_still().is_some() {
                self.server.site.requests.borrow_mut().is_paused = true;
            }
        });
    }

    /// The death of a copy's new drive must cost nothing, even with no parity left. Any change must
    /// turn back by itself.
    pub fn kill_new_drive(&mut self) {
        let (server, site) = (self.server, &self.server.site);
        let killed = self.holding(|| {
            let before = self.stand_still()?;
            let joining = before.reshaping.as_ref()?.joining.first();
            let joining = joining.and_then(|&slot| before.members[slot].name.as_deref());
            let bay = joining.map(Bay::named).or(replacement(&before))?;
            let ledger = &mut site.ledger.borrow_mut();
            if joining.is_some() {
                ledger.can_spare(bay).then(|| ledger.weaken(bay))?;
            }
            tell(format_args!("    {bay:?} dies"));
            ledger.harmed.insert(bay);
            site.shelf.bays().unplug(bay);
            Some((
                before,
                site.requests.borrow().origin,
                server.commands().load(Relaxed),
            ))
        });
        let Some((before, origin, commands)) = killed else {
            return;
        };
        server.array.probe();
        self.patience = 1.0;
        let outcome = server.array.reshape(self.watch());
        self.require_room(&outcome);
        let has_ended = matches!(outcome, Ok(true) | Err(ManageError::TargetFailed(_)));
        self.judge("move data", outcome);
        server.array.has_reached(Ticket::default());
        let now = server.status();
        let is_settled =
            has_ended && server.is_alive() && server.commands().load(Relaxed) == commands;
        if is_settled && now.reshaping.is_none() && !is_as_before(&before, &now, origin) {
            fail(format_args!("no way back: from {before:?} to {now:?}"));
        }
    }

    pub fn move_data(&self) {
        self.judge("move data", self.server.array.reshape(self.watch()));
    }
}

/// Whether the array is as it was before the change that `during` shows.
fn is_as_before(during: &Status, now: &Status, origin: Option<Outline>) -> bool {
    // The supervisor begins replacements too, of which no origin is noted.
    let is_copy = (during.reshaping.as_ref()).is_some_and(|it| it.replacement.is_some());
    let origin = origin.filter(|_| !is_copy);
    now.reshaping.is_none()
        && now.capacity_bytes == during.capacity_bytes
        && replacement(during).is_none_or(|it| {
            !has_member(now, it) || !during.members.iter().all(|it| it.state.works())
        })
        && origin.is_none_or(|origin| origin == outline(now))
}
