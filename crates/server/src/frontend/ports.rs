//! The ports that a node listens on, and what serves each.

use std::sync::Arc;

use skerry_tls::{Certificates, Protocol};

use super::http::HttpServer;
use super::{Backends, GrpcServer, redis};
use crate::context::NodeContext;
use crate::net::Listener;
use crate::sync::Later;
use crate::{Config, Error};

pub struct Ports {
    grpc: Listener,
    http: Option<Listener>,
    redis: Option<Listener>,
}

impl Ports {
    /// Binds them all, so that one in use is noticed before anything is written.
    pub fn bind(config: &Config, certificates: Option<&Certificates>) -> Result<Self, Error> {
        let bind = |flag, address: &str, protocol| {
            let tls = certificates.map(|certificates| (certificates.clone(), protocol));
            Listener::bind(config, flag, address, tls)
        };
        let optional = |flag, address: &Option<String>| {
            let bound = address.as_ref().map(|it| bind(flag, it, Protocol::Other));
            bound.transpose()
        };
        Ok(Self {
            grpc: bind("--listen", &config.listen, Protocol::Grpc)?,
            http: optional("--http", &config.http)?,
            redis: optional("--redis", &config.redis)?,
        })
    }

    /// Serves them until the node stops taking requests.
    pub fn serve(
        self,
        context: &Arc<NodeContext>,
        grpc: &Arc<GrpcServer>,
        backends: &Later<Backends>,
    ) {
        let server = Arc::clone(grpc);
        let serve = move |accepted| Arc::clone(&server).serve(accepted);
        until_closing(
            context,
            self.grpc
                .accept(Arc::clone(&context.descriptors.grpc), serve),
        );

        if let Some(http) = self.http {
            let server = HttpServer::new(context.config.certs_dir.is_some(), backends);
            let serve = move |accepted| Arc::clone(&server).serve(accepted);
            until_closing(
                context,
                http.accept(Arc::clone(&context.descriptors.http), serve),
            );
        }

        if let Some(listener) = self.redis {
            let (own, backends) = (Arc::clone(context), backends.clone());
            until_closing(context, async move {
                let Backends {
                    client,
                    guard,
                    control,
                    ..
                } = backends.wait().await;
                guard.until_ready().await;
                redis::serve(own, &client, guard, control, listener).await;
            });
        }
    }
}

fn until_closing(context: &NodeContext, accepting: impl Future<Output = ()> + Send + 'static) {
    let lifecycle = context.lifecycle.clone();
    tokio::spawn(async move {
        tokio::select! {
            () = accepting => {}
            () = lifecycle.closing() => {}
        }
    });
}
