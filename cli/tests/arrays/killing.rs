//! `kill -9` of a server whose threads are all at work on slow drives, while one of those dies.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use shingle_emulator::Fault;

use crate::rig::{ALL, Rig, all_but, eventually};
use crate::serving::{connect, request};

const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;
const BLOCK: usize = 4096;
const CLIENTS: usize = 4;

/// Sends a request, and fills `data` from the reply. It fails only if the server is gone.
fn ask(stream: &mut UnixStream, request: &[u8], data: &mut [u8]) -> io::Result<()> {
    let mut reply = [0; 16];
    stream.write_all(request)?;
    stream.read_exact(&mut reply)?;
    assert_eq!(reply[4..8], [0; 4], "the server answers with an error");
    stream.read_exact(data)
}

/// One client's share of the volume. Each write gives its blocks the next version.
struct Share {
    first: usize,
    /// For each block: the oldest version that it may hold, and the newest.
    flushed: Vec<u32>,
    sent: Vec<u32>,
    /// Whether the server keeps a record, so that an answer is as good as a flush.
    is_recorded: bool,
    rng: Rng,
}

impl Share {
    fn content(&self, block: usize, version: u32) -> Vec<u8> {
        let address = u32::from(version > 0) * (self.first + block) as u32;
        [version.to_le_bytes(), address.to_le_bytes()]
            .concat()
            .repeat(BLOCK / 8)
    }

    fn header(&self, command: u16, block: usize, count: usize) -> Vec<u8> {
        request(
            command,
            ((self.first + block) * BLOCK) as u64,
            (count * BLOCK) as u32,
        )
    }

    fn write(&mut self, stream: &mut UnixStream, start: usize, count: usize) -> io::Result<()> {
        let mut bytes = self.header(WRITE, start, count);
        for block in start..start + count {
            self.sent[block] += 1;
            bytes.append(&mut self.content(block, self.sent[block]));
        }
        ask(stream, &bytes, &mut [])?;
        if self.is_recorded {
            self.flushed.clone_from(&self.sent);
        }
        Ok(())
    }

    fn flush(&mut self, stream: &mut UnixStream) -> io::Result<()> {
        ask(stream, &request(FLUSH, 0, 0), &mut [])?;
        self.flushed.clone_from(&self.sent);
        Ok(())
    }

    fn fill(&mut self, stream: &mut UnixStream) {
        self.write(stream, 0, self.sent.len()).unwrap();
        self.flush(stream).unwrap();
    }

    /// Writes short and long runs, and flushes, until the server is gone.
    fn work(&mut self, stream: &mut UnixStream, flushes: &AtomicU64) -> io::Result<()> {
        loop {
            for _ in 0..self.rng.usize(1..12) {
                let count = if self.rng.bool() {
                    1
                } else {
                    self.rng.usize(1..64)
                };
                let start = self.rng.usize(..=self.sent.len() - count);
                self.write(stream, start, count)?;
            }
            self.flush(stream)?;
            flushes.fetch_add(1, Relaxed);
        }
    }

    /// Reads every block. What it holds now, it must go on holding.
    fn check(&mut self, stream: &mut UnixStream) {
        let mut data = vec![0; self.sent.len() * BLOCK];
        ask(stream, &self.header(READ, 0, self.sent.len()), &mut data).unwrap();
        for (block, found) in data.chunks(BLOCK).enumerate() {
            let version = u32::from_le_bytes(found[..4].try_into().unwrap());
            let allowed = self.flushed[block]..=self.sent[block];
            assert!(
                allowed.contains(&version) && found == self.content(block, version),
                "block {} holds version {version}, and should hold one of {allowed:?}",
                self.first + block
            );
            (self.flushed[block], self.sent[block]) = (version, version);
        }
    }
}

/// Has all clients work until `meanwhile` has killed the server. That can wait for more flushes.
fn work(rig: &Rig, shares: &mut [Share], meanwhile: impl FnOnce(&dyn Fn(u64))) {
    let flushes = &AtomicU64::new(0);
    std::thread::scope(|scope| {
        for share in shares {
            let mut stream = connect(rig);
            scope.spawn(move || share.work(&mut stream, flushes));
        }
        meanwhile(&|more| {
            let enough = flushes.load(Relaxed) + more;
            eventually("flushes", || flushes.load(Relaxed) >= enough);
        });
    });
}

#[test]
fn killing_a_cleaning_server_while_a_paced_drive_dies_loses_nothing_flushed() {
    kill_while_cleaning(false);
}

#[test]
fn with_a_record_it_loses_nothing_answered() {
    kill_while_cleaning(true);
}

fn kill_while_cleaning(is_recorded: bool) {
    let rig = Rig::blank("log");
    for name in ALL.split_whitespace() {
        std::fs::remove_file(rig.path(name)).unwrap();
        let shape = "--profile hm-smr --size 24M --zone-size 256K --conventional 2";
        rig.ok(&format!(
            "shingle emu create {name} {shape} --paced --time-scale 0.05"
        ));
    }
    rig.ok(&format!("shingle array create --format 3 {ALL}"));
    let each = rig.status(ALL)["capacity_bytes"].as_u64().unwrap() as usize / BLOCK / CLIENTS;
    let share = |client: usize| Share {
        first: client * each,
        flushed: vec![0; each],
        sent: vec![0; each],
        is_recorded,
        rng: Rng::with_seed(client as u64),
    };
    let mut shares: Vec<_> = (0..CLIENTS).map(share).collect();
    let check = |shares: &mut [Share]| {
        shares
            .iter_mut()
            .for_each(|share| share.check(&mut connect(&rig)));
    };

    let flag = if is_recorded { "" } else { "--no-record" };
    let serve = |drives: &str| rig.serve(&format!("{flag} {drives}"));

    let server = serve(ALL);
    shares
        .iter_mut()
        .for_each(|share| share.fill(&mut connect(&rig)));
    work(&rig, &mut shares, |await_flushes| {
        eventually("cleaning", || {
            rig.status(ALL)["collections"].as_u64().unwrap() > 2
        });
        await_flushes(10);
        drop(server);
    });

    let server = serve(ALL);
    check(&mut shares);
    work(&rig, &mut shares, |await_flushes| {
        await_flushes(10);
        rig.inject("d2", Some(Fault::Dead));
        eventually("the drive's loss", || {
            rig.status(&all_but(2))["state"] == "degraded"
        });
        await_flushes(2);
        drop(server);
    });

    for _ in 0..2 {
        let server = serve(&all_but(2));
        check(&mut shares);
        work(&rig, &mut shares, |await_flushes| {
            await_flushes(10);
            drop(server);
        });
    }
    let server = serve(&all_but(2));
    check(&mut shares);
    server.stop();
}
