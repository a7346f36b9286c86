//! Keeps an array running while one of its drives dies. A hot spare takes that drive's place.

use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shingle_driver::supervisor::{Event, Host, Supervisor};
use shingle_driver::{Array, CreateOptions, Disk, Health, OpenOptions};
use shingle_emulator::{Config, Emulator, Profile};

struct Shelf {
    spares: Mutex<Vec<Disk>>,
}

impl Host for Shelf {
    type Drive = Disk;

    fn spares(&self) -> Vec<Disk> {
        self.spares.lock().unwrap().clone()
    }

    fn notify(&self, event: Event<'_, Disk>) {
        match event {
            Event::Joined(_) | Event::SpareUnusable(..) => self.spares.lock().unwrap().clear(),
            Event::SpareTaken(slot) => println!("the spare has slot {slot}"),
            _ => {}
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut disks = Vec::new();
    for name in ["a", "b", "c", "spare"] {
        let drive = Emulator::in_memory(&Config::new(Profile::HmSmr))?.drive()?;
        disks.push(Disk::new(name, drive));
    }
    let spares = Mutex::new(disks.split_off(3));
    Array::create(&disks, &CreateOptions::default())?;
    let array = Arc::new(Array::open(&disks, &OpenOptions::default())?);
    array.write(0, b"kept")?;
    array.fail_member(1)?;

    let supervisor = Supervisor::new(array.clone());
    std::thread::scope(|scope| {
        let running = scope.spawn(|| supervisor.run(&Shelf { spares }, None));
        while array.status().state != Health::Clean {
            std::thread::sleep(Duration::from_millis(50));
        }
        supervisor.stop();
        running.join().unwrap()
    })?;

    // The spare now holds what the first drive can no longer give.
    array.fail_member(0)?;
    let mut text = [0; 4];
    array.read(0, &mut text)?;
    assert_eq!(&text, b"kept");
    Ok(array.close()?)
}

#[test]
fn the_spare_takes_over() {
    main().unwrap();
}
