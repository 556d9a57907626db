from pipeline.methods.schedules.base import Schedule


class Ramp(Schedule):
    name = "ramp"

    def factor(self, passes, end, beta):
        return 1 - passes / end
