from fogwire import BlockingGateway

gateway = BlockingGateway("mqtt://127.0.0.1:1883", region="plant", name="robot-7")
with gateway, gateway.keep(deadline_ms=1) as kept, kept.use(timeout_s=10) as lease:
    print(f"{lease.node}/{lease.vmi} for {lease.price:.2f}")
