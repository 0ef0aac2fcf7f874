//! Storage that keeps only what was synced, and whose power can be cut.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use redb::{BackendError, StorageBackend};

const SECTOR: usize = 512;

#[derive(Clone, Debug, Default)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
pub struct State {
    pub synced: Vec<u8>,
    cached: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// How many more writes and syncs succeed.
    pub fuse: Option<u32>,
    pub syncs: u64,
    pub bytes_written: u64,
}

impl Disk {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State {
            synced: bytes.clone(),
            cached: bytes,
            ..State::default()
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }

    /// What is there when the power returns: each unsynced sector may or may not have landed.
    pub fn after_power_cut(&self, random: &mut Rng) -> Self {
        let state = self.state();
        let mut bytes = state.synced.clone();
        if random.bool() {
            bytes.resize(state.cached.len(), 0);
        }

        let landing = [0, 50, 95, 100][random.usize(..4)];
        for (offset, data) in &state.unsynced {
            for (index, sector) in data.chunks(SECTOR).enumerate() {
                if random.u8(..100) < landing {
                    overwrite(&mut bytes, offset + index * SECTOR, sector);
                }
            }
        }
        Self::holding(bytes)
    }

    fn powered(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        match &mut state.fuse {
            Some(0) => return Err(io::Error::other("the power is off")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(state)
    }
}

fn overwrite(bytes: &mut [u8], offset: usize, data: &[u8]) {
    if let Some(place) = bytes.get_mut(offset..offset + data.len()) {
        place.copy_from_slice(data);
    }
}

fn resize(bytes: &mut Vec<u8>, length: usize) {
    bytes.truncate(length);
    bytes.extend_from_slice(&vec![0; length - bytes.len()]);
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state().cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (state, offset) = (self.state(), offset as usize);
        let bytes = state.cached.get(offset..offset + out.len());
        out.copy_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        resize(&mut self.powered()?.cached, length as usize);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let state = &mut *self.powered()?;
        resize(&mut state.synced, state.cached.len());
        for (offset, data) in state.unsynced.drain(..) {
            overwrite(&mut state.synced, offset, &data);
        }
        state.syncs += 1;
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut state = self.powered()?;
        overwrite(&mut state.cached, offset as usize, data);
        state.unsynced.push((offset as usize, data.to_vec()));
        state.bytes_written += data.len() as u64;
        Ok(())
    }
}
