//! A drive that lies: an emulator's replies with the fuzzer's changes, so that the decoders get
//! past identification and see every kind of reply.
#![no_main]

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ftwrite_ext::FtWrite;
use libfuzzer_sys::arbitrary::{self, Arbitrary};
use shingle_emulator::{Config, Emulator, Profile};
use zbc_sys::{
    Data, Drive, Lba, Protocol, Reply, Status, Transport, TransportError, ZoneFilter, ZoneOp,
    ZoneTarget,
};

/// Far more commands than the calls below need, however they are answered.
const ENDLESS: usize = 100_000;

#[derive(Arbitrary, Debug)]
enum Lie {
    Data { at: u16, bytes: Vec<u8> },
    Length(u16),
    Sense(Vec<u8>),
    Status(u8),
}

struct Liar {
    honest: Emulator,
    /// Each lie, after the number of the command that gets it.
    lies: Vec<(u8, Lie)>,
    commands: AtomicUsize,
}

impl Transport for Liar {
    fn execute(&self, cdb: &[u8], mut data: Data<'_>) -> Result<Reply, TransportError> {
        let number = self.commands.fetch_add(1, Ordering::Relaxed);
        assert!(number < ENDLESS, "the host does not give up");
        let mut reply = self.honest.execute(cdb, data.slice(0..data.len()))?;
        for (_, lie) in self
            .lies
            .iter()
            .filter(|(at, _)| usize::from(*at) == number)
        {
            match (lie, &mut data) {
                (Lie::Data { at, bytes }, Data::In(buffer)) => {
                    let place = buffer.iter_mut().skip(usize::from(*at));
                    place.zip(bytes).for_each(|(old, new)| *old = *new);
                }
                (Lie::Data { .. }, _) => {}
                (Lie::Length(length), _) => reply.transferred = usize::from(*length),
                (Lie::Sense(sense), _) => reply = Reply::check_condition(sense.clone()),
                (Lie::Status(status), _) => reply.status = Status(*status),
            }
        }
        Ok(reply)
    }

    fn max_transfer(&self) -> usize {
        self.honest.max_transfer()
    }

    /// No pauses between retries.
    fn timeout(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }
}

fn exercise(drive: &Drive) {
    let show = |outcome: Result<(), zbc_sys::Error>| drop(outcome.map_err(|it| it.to_string()));
    let zones = drive.zones(Lba(0), usize::MAX).unwrap_or_default();
    show(drive.count_zones(Lba(0), ZoneFilter::All).map(drop));
    let mut block = vec![0; drive.info().physical_block_size as usize];
    let last = zones.last().map_or(Lba(0), |zone| zone.start);
    if let Ok(Some(tracks)) = drive.free_tracks() {
        let _ = drive.ftwrite(&tracks, last, &block);
    }
    show(drive.write(last, &block));
    show(drive.read(last, &mut block));
    show(drive.zone_op(ZoneOp::Reset, ZoneTarget::At(last)));
    show(drive.flush());
    show(drive.identity().map(drop));
    show(drive.health_if_awake().map(drop));
    show(drive.recovery_limit().map(drop));
    let _ = shingle_driver::identify(drive);
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<(u8, Lie)>)| {
    let (profile, ata, lies) = input;
    let mut config = Config::new(Profile::ALL[usize::from(profile) % Profile::ALL.len()]);
    config.size = 50 << 20;
    config.zone_size = config.profile.model().is_zoned().then_some(5 << 20);
    config.protocol = if ata { Protocol::Ata } else { Protocol::Scsi };
    let liar = Liar {
        honest: Emulator::in_memory(&config).expect("the configuration is sound"),
        lies,
        commands: AtomicUsize::new(0),
    };
    match Drive::new(Arc::new(liar)) {
        Ok(drive) => exercise(&drive),
        Err(error) => drop(error.to_string()),
    }
});
