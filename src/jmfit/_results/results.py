from jmfit._results.inference_methods import InferenceMethods


class JointModelResults(InferenceMethods):
    pass
