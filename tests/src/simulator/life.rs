//! Plays a world's events: starts and ends servers, and has everything else happen to them.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::simulator::sleep;
use shingle_driver::{Array, Disk, Health, OpenOptions, Wait};
use shingle_emulator::Sector;

use super::clients::Client;
use super::commands::Operator;
use super::copies::Copies;
use super::harm::{Ledger, inflict, spoil_stripes};
use super::model::Model;
use super::server::{Server, Site};
use super::shelf::{Shelf, Structure, Trigger};
use super::world::{End, Event, Harm, Kind, World, pick};
use super::{advice, count, ending, fail, labels, tell};
use crate::cases::BLOCK;

/// How often opening may be tried, with a cut or a repair in between.
const MOST_OPENINGS: usize = 6;

pub struct Life {
    pub site: Rc<Site>,
    pub rng: Rng,
    /// Whether a server that starts gets clients.
    pub has_clients: bool,
    server: Option<Rc<Server>>,
    copies: Option<Copies>,
}

impl Life {
    pub fn new(world: World) -> Self {
        let shelf = Shelf::new(world.schedule.seed);
        let members: Vec<_> = world.drives.iter().map(|it| shelf.add_blank(it)).collect();
        let disks = shelf.disks(shelf.process(), &members);
        let (mut options, mut rng) = (world.options.clone(), Rng::with_seed(world.schedule.seed));
        // A volume that leaves room can lose a drive, or gain a parity.
        let size = Array::preview(&disks, &options).map_or(0, |it| it.capacity_bytes);
        options.capacity_bytes = (rng.u8(..8) == 0).then_some(size / 2);
        if let Err(error) = Array::create(&disks, &options) {
            fail(format_args!("creating failed: {error}"));
        }
        let ledger = Ledger {
            members,
            parity: options.parity.unwrap(),
            most_parity: options.parity.unwrap(),
            may_be_torn: world.drives[0].sector == Sector::Native512,
            ..Ledger::default()
        };
        Self {
            site: Rc::new(Site {
                world,
                shelf,
                model: RefCell::new(Model::new()),
                ledger: RefCell::new(ledger),
                requests: RefCell::default(),
            }),
            rng,
            has_clients: false,
            server: None,
            copies: Some(Copies::default()),
        }
    }

    pub fn live(mut self) {
        let server = self.serve();
        let client = Client(&server);
        #[allow(clippy::cast_sign_loss)]
        client.overwrite(0..(client.blocks() as f64 * self.site.world.load.filled) as u64);
        self.has_clients = true;
        self.start_threads(&server);
        drop(server);
        for event in self.site.world.events.clone() {
            self.play(event);
        }
        ending::require_recovery(&mut self);
    }

    fn play(&mut self, Event { kind, seed }: Event) {
        self.rng = Rng::with_seed(seed);
        // Harm often comes while the array is down, so that opening meets it.
        let may_be_down = matches!(
            kind,
            Kind::Harm(_) | Kind::OldCopy | Kind::Clone | Kind::Forgery
        );
        if !may_be_down || self.is_served() || self.rng.u8(..4) == 0 {
            self.let_clients_work();
        }
        tell(format_args!("{kind:?}"));
        let mut took_place = true;
        match kind {
            Kind::Requests => self.let_clients_work(),
            Kind::End(end) => self.end_soon(end),
            Kind::Harm(harm) => took_place = inflict(&self.site, harm, &mut self.rng),
            Kind::Command(command) => self.in_background(move |operator| operator.run(command)),
            Kind::HarmfulCrash => self.crash_with_harm(),
            Kind::Return => took_place = self.take_back(),
            Kind::OldCopy | Kind::Clone => {
                let mut copies = self.copies.take().unwrap();
                took_place = copies.play(self, kind);
                self.copies = Some(copies);
            }
            Kind::LostFlush => self.lose_flush(),
            Kind::Relabel => took_place = labels::relabel(self),
            Kind::Forgery => took_place = labels::forge(self),
            Kind::Mend => advice::mend(self),
        }
        if took_place {
            count(format_args!("{kind:?}"));
        }
    }

    fn let_clients_work(&mut self) {
        let server = self.serve();
        server.budget.set(pick(&mut self.rng, &[3, 15, 15, 60]));
        let longest = pick(&mut self.rng, &[30, 300, 300, 1500, 8000]);
        sleep(Duration::from_millis(self.rng.u64(..longest)));
        server.status();
    }

    fn in_background(&mut self, work: impl FnOnce(&mut Operator<'_>) + 'static) {
        let (server, mut rng) = (self.serve(), self.rng.fork());
        let patience = if rng.u8(..3) == 0 { rng.f64() } else { 1.0 };
        server.spawn(move |server| {
            work(&mut Operator {
                server,
                rng,
                patience,
            });
        });
    }

    fn take_back(&mut self) -> bool {
        let mut away = self.site.shelf.with_plug(false);
        away.retain(|bay| self.site.ledger.borrow().weak.contains(bay));
        let Some(bay) = self.rng.choice(away) else {
            return false;
        };
        self.site.shelf.bays().drive(bay).is_plugged = true;
        if self.site.world.hot_spares.is_some() {
            return true;
        }
        self.in_background(move |operator| {
            operator.server.array.probe();
            operator.rejoin(bay);
        });
        true
    }

    /// Ends the process before one of its next commands. Later events may not wait for that.
    fn end_soon(&mut self, end: End) {
        use Structure::{Header, Leaf, Manifest, Root, Superblock};
        if end == End::Close {
            return self.close();
        }
        // A cut may also come while the array recovers from the one before.
        for _ in 0..pick(&mut self.rng, &[1, 1, 1, 2]) {
            let aims = [Header, Header, Leaf, Manifest, Root, Superblock];
            let after = self.rng.bool().then(|| pick(&mut self.rng, &aims));
            let most = if after.is_some() { 12 } else { 120 };
            let commands = self.rng.u64(..most);
            self.site.shelf.bays().trigger = Some(Trigger {
                end,
                after,
                commands,
            });
            if self.rng.u8(..4) == 0 {
                return;
            }
            let process = self.site.shelf.process();
            self.try_to_serve().inspect(|it| it.budget.set(40));
            for _ in 0..20 {
                if self.site.shelf.process() == process {
                    sleep(Duration::from_millis(50));
                }
            }
            if self.site.shelf.process() == process {
                self.site.shelf.bays().end(end);
            }
            self.clear_away();
        }
    }

    /// Has one client do something undisturbed, and then ends the process.
    fn crash_after<T>(&mut self, work: impl FnOnce(Client<'_>, &mut Rng) -> T) -> T {
        let server = self.serve();
        self.site.shelf.bays().trigger = None;
        server.join();
        let outcome = work(Client(&server), &mut self.rng);
        let end = pick(&mut self.rng, &[End::Kill, End::PowerCut]);
        self.site.shelf.bays().end(end);
        drop(server);
        self.clear_away();
        outcome
    }

    /// Later stripes say that the harmed one was flushed, so even silent harm must be noticed.
    fn lose_flush(&mut self) {
        let site = self.site.clone();
        let written = self.crash_after(|client, rng| {
            let mut write = || {
                let (block, before) = (rng.u64(..client.blocks()), site.shelf.bays().written.len());
                let is_flushed = client.overwrite(block..block + 1);
                is_flushed.then(|| site.shelf.bays().written[before..].to_vec())
            };
            write().filter(|_| write().is_some() && write().is_some())
        });
        let had_silent_harm = site.ledger.borrow().has_silent_harm;
        spoil_stripes(&site, &written.unwrap_or_default(), &mut self.rng);
        let has_silent_harm = site.ledger.borrow().has_silent_harm;
        site.ledger.borrow_mut().has_silent_harm = had_silent_harm;
        if let Some(server) = self.try_to_serve() {
            Client(&server).read_all();
        }
        site.ledger.borrow_mut().has_silent_harm = has_silent_harm;
    }

    /// Small stripes give recovery the most to restore for the room that they take.
    fn crash_with_harm(&mut self) {
        let site = self.site.clone();
        self.crash_after(|client, rng| {
            for _ in 0..rng.u64(1..4 * site.world.zone_blocks) {
                let block = rng.u64(..client.blocks().min(8));
                client.overwrite(block..block + 1);
            }
        });
        let harm = pick(
            &mut self.rng,
            &[
                Harm::Unreadable,
                Harm::Unreadable,
                Harm::AllCorrupt,
                Harm::BadZones,
            ],
        );
        inflict(&site, harm, &mut self.rng);
    }

    pub fn is_served(&self) -> bool {
        self.server.as_ref().is_some_and(|it| it.is_alive())
    }

    /// Waits for the threads of a process that has ended.
    fn clear_away(&mut self) {
        if let Some(server) = self.server.take_if(|it| !it.is_alive()) {
            server.join();
            self.site.model.borrow_mut().crash();
        }
    }

    /// Stops the server as SIGTERM would.
    pub fn close(&mut self) {
        if let Some(server) = self.server.clone().filter(|it| it.is_alive()) {
            server.join();
            let flush = self.site.model.borrow().begin_flush();
            let closed = server.array.close();
            let closed = closed.map_err(|error| server.excuse("closing", error));
            server.check_charges();
            if server.is_alive() {
                let trigger = self.site.shelf.bays().trigger;
                self.site.shelf.bays().end(End::Close);
                self.site.shelf.bays().trigger = trigger;
                if closed.is_ok() && server.has_written.get() {
                    self.site.model.borrow_mut().end_flush(flush);
                    let mut unreadable = self.site.model.borrow().unreadable.clone();
                    // Cleaning may have copied a block just before both its copies were harmed.
                    if self.site.ledger.borrow().spoiled_under == Some(server.process) {
                        let lost = server.array.status().lost_ranges;
                        unreadable
                            .retain(|it| lost.iter().any(|lost| lost.contains(&(it * BLOCK))));
                    }
                    self.clear_away();
                    self.site.model.borrow_mut().unreadable = unreadable;
                }
            }
        }
        self.clear_away();
    }

    /// The drives that are plugged in, in any order.
    pub fn disks(&mut self) -> Vec<Disk> {
        let (shelf, mut bays) = (&self.site.shelf, self.site.shelf.with_plug(true));
        self.rng.shuffle(&mut bays);
        shelf.disks(shelf.process(), &bays)
    }

    /// The server that is running, or a new one.
    pub fn serve(&mut self) -> Rc<Server> {
        let server = (0..MOST_OPENINGS).find_map(|_| self.try_to_serve());
        server.unwrap_or_else(|| fail("the array does not open, whatever it advises"))
    }

    fn try_to_serve(&mut self) -> Option<Rc<Server>> {
        let running = self.server.clone().filter(|it| it.is_alive());
        match running.map(|it| it.status().state) {
            Some(Health::Failed) => self.close(),
            Some(_) => return self.server.clone(),
            None => self.clear_away(),
        }
        let (site, process) = (self.site.clone(), self.site.shelf.process());
        let opened = Array::open(&self.disks(), &OpenOptions::default());
        if site.shelf.process() != process {
            count("cut while opening");
            return None;
        }
        let is_beyond_parity = site.ledger.borrow().is_beyond_parity;
        let server = match opened {
            // The operator heeds the warning, if the array may have run on the drives that are away.
            Ok(array)
                if is_beyond_parity
                    && array.status().may_be_behind()
                    && advice::reconnect(&site) =>
            {
                return None;
            }
            Ok(array) => Server::new(&site, process, array),
            Err(error) if is_beyond_parity => {
                tell(format_args!("opening failed: {error}"));
                advice::follow_at_rest(self);
                return None;
            }
            Err(error) => fail(format_args!("within parity, opening failed: {error}")),
        };
        tell("the array is open");
        self.server = Some(server.clone());
        self.check_opened(&server);
        if self.has_clients {
            self.start_threads(&server);
        }
        Some(server)
    }

    fn check_opened(&mut self, server: &Server) {
        let (status, client) = (server.status(), Client(server));
        let (ledger, model) = (&self.site.ledger, &self.site.model);
        // A write of which no drive has kept a trace cannot be told from one that was never made.
        if ledger.borrow().is_beyond_parity && ledger.borrow().has_silent_harm {
            model
                .borrow_mut()
                .allow_old_values(0..client_blocks(server));
        }
        if ledger.borrow().harmed.is_empty() && status.state != Health::Clean && server.is_alive() {
            fail(format_args!(
                "with no drive harmed, it opened {}",
                status.state
            ));
        }
        let is_paused = (status.reshaping.as_ref()).is_some_and(|it| it.wait == Some(Wait::Paused));
        if self.site.requests.borrow().is_paused
            && !is_paused
            && ledger.borrow().harmed.is_empty()
            && server.is_alive()
        {
            fail("a restart has ended a pause");
        }
        let is_named =
            |block: &u64| (status.lost_ranges.iter()).any(|it| it.contains(&(block * BLOCK)));
        let forgotten = model
            .borrow()
            .unreadable
            .iter()
            .copied()
            .find(|it| !is_named(it));
        if let Some(block) = forgotten {
            client.read(block..block + 1);
            if model.borrow().unreadable.contains(&block) && server.is_alive() {
                fail(format_args!("a restart forgot that block {block} is lost"));
            }
        }
        // Reading has damage repaired, so it must not always come first.
        if self.has_clients && self.rng.u8(..3) > 0 {
            client.read_all();
        }
    }

    fn start_threads(&mut self, server: &Rc<Server>) {
        for _ in 0..self.site.world.load.clients {
            let seed = self.rng.u64(..);
            server.spawn(move |server| Client(server).run(seed));
        }
        match self.site.world.hot_spares {
            Some(_) => server.spawn(Server::supervise),
            None => server.spawn(Server::look_after),
        }
    }
}

fn client_blocks(server: &Server) -> u64 {
    server.array.capacity() / BLOCK
}
